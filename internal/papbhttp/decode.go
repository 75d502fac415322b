package papbhttp

import "slices"

// ParseRequest decodes a request. Its content may share memory with data.
func ParseRequest(data []byte) (*Request, error) {
	d := decoder{rest: data}
	known := d.framing(knownRequest, indeterminateRequest)
	r := &Request{Method: d.text(), Scheme: d.text(), Authority: d.text(), Path: d.text()}
	r.Sections = d.sections(known)
	if d.err != nil {
		return nil, d.err
	}
	if err := r.checkControl(); err != nil {
		return nil, err
	}
	return r, nil
}

// ParseResponse decodes a response. Its content may share memory with data.
func ParseResponse(data []byte) (*Response, error) {
	d := decoder{rest: data}
	known := d.framing(knownResponse, indeterminateResponse)
	r := &Response{}
	for d.err == nil && r.Status == 0 {
		switch status := d.varint(); {
		case status < 100 || status > 599:
			d.fail(invalid("status %d", status))
		case status >= 200:
			r.Status = int(status)
		case len(r.Informational) == MaxInformational:
			d.fail(invalid("more than %d informational responses", MaxInformational))
		default:
			r.Informational = append(r.Informational, Informational{int(status), d.fields(known)})
		}
	}
	r.Sections = d.sections(known)
	if d.err != nil {
		return nil, d.err
	}
	return r, nil
}

// A decoder keeps its first error and yields zero values from then on.
type decoder struct {
	rest []byte
	err  error
}

func (d *decoder) fail(err error) {
	if d.err == nil {
		d.err = err
	}
	d.rest = nil
}

func (d *decoder) take(n uint64) []byte {
	if n > uint64(len(d.rest)) {
		d.fail(invalid("truncated"))
		return nil
	}
	b := d.rest[:n:n]
	d.rest = d.rest[n:]
	return b
}

// varint reads an RFC 9000 §16 integer, which need not be in its shortest form.
func (d *decoder) varint() uint64 {
	first := d.take(1)
	if first == nil {
		return 0
	}
	v := uint64(first[0] & 0x3f)
	for _, b := range d.take(1<<(first[0]>>6) - 1) {
		v = v<<8 | uint64(b)
	}
	return v
}

func (d *decoder) bytes() []byte { return d.take(d.varint()) }

func (d *decoder) text() string { return string(d.bytes()) }

// framing reports whether the message has the known-length form.
func (d *decoder) framing(known, indeterminate uint64) bool {
	f := d.varint()
	if f != known && f != indeterminate {
		d.fail(invalid("framing indicator %d", f))
	}
	return f == known
}

// sections reads to the end. A message may stop before any section (§3.8).
func (d *decoder) sections(known bool) Sections {
	var s Sections
	if len(d.rest) > 0 {
		s.Header = d.fields(known)
	}
	if len(d.rest) > 0 {
		s.Content = d.content(known)
	}
	if len(d.rest) > 0 {
		s.Trailer = d.fields(known)
	}
	if slices.ContainsFunc(d.rest, func(b byte) bool { return b != 0 }) {
		d.fail(invalid("padding is not zero"))
	}
	return s
}

func (d *decoder) content(known bool) []byte {
	if known {
		return d.bytes()
	}
	var content []byte
	for chunk := d.bytes(); len(chunk) > 0; chunk = d.bytes() {
		content = append(content, chunk...)
	}
	return content
}

func (d *decoder) fields(known bool) []Field {
	section := d
	if known {
		section = &decoder{rest: d.bytes()}
	}
	var fields []Field
	for section.err == nil && (!known || len(section.rest) > 0) {
		name := section.text()
		if name == "" && !known {
			break
		}
		f := Field{name, section.text()}
		if err := f.check(); err != nil {
			section.fail(err)
		} else if len(fields) == MaxFields {
			section.fail(invalid("more than %d fields", MaxFields))
		}
		fields = append(fields, f)
	}
	if section.err != nil {
		d.fail(section.err)
	}
	return fields
}
