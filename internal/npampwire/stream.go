package npampwire

// MaxStreamHead bounds what AppendHead appends for STREAM_DATA.
const MaxStreamHead = 32

const flagFin = 1

// StreamFrame is a body of the Stream channel (the stream companion, section 5).
type StreamFrame struct {
	Type  uint16
	ID    uint64
	HasID bool // set by parsing, even of a body that is refused

	// Offset is the type's one position: init_window, offset, final_offset or max_data.
	Offset  uint64
	Code    uint64 // STREAM_RESET
	Content uint8  // STREAM_OPEN
	Data    []byte // STREAM_DATA's data, or STREAM_OPEN's hint
	Fin     bool   // parsed, never written: this module ends a direction with STREAM_CLOSE
}

// AppendHead appends the body up to f.Data, which completes it.
func (f *StreamFrame) AppendHead(b []byte) []byte {
	start := len(b)
	b = appendField(appendField(append(b, 0), 0, uint64(f.Type)), 1, f.ID)
	pairs := byte(4)
	switch f.Type {
	case TypeStreamOpen:
		b = appendField(appendField(b, 2, f.Offset), 3, uint64(f.Content))
		if len(f.Data) > 0 {
			b, pairs = appendHead(append(b, 4), majorText, uint64(len(f.Data))), 5
		}
	case TypeStreamData:
		b = appendHead(append(appendField(b, 2, f.Offset), 3), majorBytes, uint64(len(f.Data)))
	case TypeStreamReset:
		b = appendField(appendField(b, 2, f.Code), 3, f.Offset)
	default:
		b, pairs = appendField(b, 2, f.Offset), 3
	}
	b[start] = majorMap<<5 | pairs
	return b
}

// ParseStreamFrame decodes the body of a frame of the given type. Data aliases b.
func ParseStreamFrame(frameType uint16, b []byte) (StreamFrame, error) {
	var body fields
	err := body.parse(b)
	v := &body.value
	f := StreamFrame{Type: frameType, ID: v[1].n, HasID: v[1].is(majorUint), Offset: v[2].n}
	switch {
	case err != nil:
		return f, err
	case !f.HasID:
		return f, Faultf(Malformed, "body has no sub_stream_id")
	case !v[0].is(majorUint) || v[0].n != uint64(frameType):
		return f, Faultf(Malformed, "frame_kind is not the frame's type")
	}
	ok, flags := v[2].is(majorUint), item{}
	switch frameType {
	case TypeStreamOpen:
		f.Content, f.Data, flags = uint8(v[3].n), v[4].bytes, v[5]
		ok = ok && v[3].isOctet() && (!v[4].present || v[4].is(majorText))
	case TypeStreamData:
		f.Data, flags = v[3].bytes, v[4]
		ok = ok && v[3].is(majorBytes)
	case TypeStreamReset:
		f.Code, f.Offset = v[2].n, v[3].n
		ok = ok && v[3].is(majorUint)
	}
	if !ok || flags.present && !flags.isOctet() {
		return f, Faultf(Malformed, "a field is missing or has the wrong type")
	}
	f.Fin = flags.n&flagFin != 0
	if frameType == TypeStreamData && len(f.Data) == 0 && !f.Fin {
		return f, Faultf(Malformed, "STREAM_DATA is empty without fin")
	}
	return f, nil
}
