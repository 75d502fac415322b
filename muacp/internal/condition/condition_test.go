package condition

import (
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/internal/strictcbor"
	"github.com/agentproto/agentproto/internal/strictjson"
)

func TestMatch(t *testing.T) {
	documents := []*Document{
		{Encoding: JSON, Payload: []byte(`{"c":21.5,"big":9007199254740993,"room":{"name":"a && b"},"on":true,"1":-2}`)},
		{Encoding: CBOR, Payload: []byte("\xa5\x61c\xf9\x4d\x60\x63big\x1b\x00\x20\x00\x00\x00\x00\x00\x01\x64room\xa1\x64name\x66a && b\x62on\xf5\x01\x21")},
	}
	for text, want := range map[string]bool{
		"c == 21.5": true, "c>21.5": false, "c >= 21.5": true, "c < 2.2e1": true, "c <= 21": false, "c != 21": true,
		"big > 9007199254740992": true, `room.name == "a && b"`: true, `room.name < "a"`: false, "1 == -2": true,
		"on == true": true, "on != true": false, "missing != 1": false, `c != "21.5"`: false, "room == 1": false, "c.x == 1": false,
		"c > 30 && on == true || c < 22": true, "c < 22 && on == false || c > 30": false, "> 0": false,
	} {
		c, err := Parse(text)
		require.NoError(t, err, text)
		for _, d := range documents {
			require.Equal(t, want, c.Match(d), "%s in encoding %d", text, d.Encoding)
		}
	}
	for payload, text := range map[string]string{"31\n": "> 30", "open": `== "open"`, "": `== ""`} {
		c, err := Parse(text)
		require.NoError(t, err)
		require.True(t, c.Match(&Document{Payload: []byte(payload)}), text)
	}
}

func TestParseErrors(t *testing.T) {
	for text, want := range map[string]string{
		"": "byte 0", "c = 1": "byte 2", "c > hot": "expected a number", "c > 1 and d > 2": "expected && or ||", "a..b > 1": "a name is empty",
		"on > true": "no order", `c == "open`: "expected a number", "c > 1 &&": "byte 8", "c > 1e999": "expected a number", "\xff": "UTF-8",
	} {
		_, err := Parse(text)
		require.ErrorContains(t, err, want, text)
	}
}

func FuzzCondition(f *testing.F) {
	f.Add(`a.b >= 1.5 && c == "x" || == true`, []byte(`{"a":{"b":2}}`))
	f.Add("1 < 0", []byte("\xa1\x01\xf9\x7e\x00"))
	f.Fuzz(func(t *testing.T, text string, payload []byte) {
		c, err := Parse(text)
		if err != nil {
			return
		}
		twice, err := Parse(text + "||" + text)
		require.NoError(t, err)
		for _, encoding := range []Encoding{Text, JSON, CBOR} {
			d := &Document{Encoding: encoding, Payload: payload}
			require.Equal(t, c.Match(d), twice.Match(d))
		}
	})
}

// Subscribers choose the names, so their number must not multiply the parsing.
func TestAPayloadIsParsedOnceHoweverManyNamesAreAsked(t *testing.T) {
	members := make(map[string]int)
	for i := range 500 {
		members["m"+strconv.Itoa(i)] = i
	}
	nested := map[string]map[string]int{"room": members}
	for encoding, marshal := range map[Encoding]func(map[string]map[string]int) ([]byte, error){
		JSON: strictjson.Marshal[map[string]map[string]int],
		CBOR: strictcbor.Marshal[map[string]map[string]int],
	} {
		payload, err := marshal(nested)
		require.NoError(t, err)
		cost := func(names int) float64 {
			return testing.AllocsPerRun(1, func() {
				d := &Document{Encoding: encoding, Payload: payload}
				for i := range names {
					require.Equal(t, absent, d.field("room.x"+strconv.Itoa(i)).kind)
				}
			})
		}
		require.Less(t, cost(20), 2*cost(1))
	}
}
