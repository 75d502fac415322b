package defense

import (
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"
)

// lookalikes maps the characters that pass for ASCII and have no decomposition
// to it: Cyrillic, Greek, Armenian, phonetic letters and punctuation.
var lookalikes = func() map[rune]rune {
	table := map[rune]rune{}
	for ascii, others := range map[rune]string{
		'a': "аАαΑɑᴀ", 'b': "ВЬьΒʙƅ", 'c': "сСϲϹᴄ", 'd': "ԁᴅđ", 'e': "еЕΕεᴇҽ", 'f': "ϜꜰƑƒ", 'g': "ɡɢԌց",
		'h': "һНΗհʜ", 'i': "іІιΙıɪɩ", 'j': "јЈϳᴊ", 'k': "кКκΚᴋ", 'l': "ӏӀǀʟł", 'm': "мМΜᴍ", 'n': "Νոɴп",
		'o': "оОοΟօᴏøσ", 'p': "рРρΡᴘ", 'q': "ԛԚզ", 'r': "гʀ", 's': "ѕЅꜱ", 't': "тТτΤᴛ", 'u': "υսᴜʋ",
		'v': "νѵѴᴠ", 'w': "ԝԜѡᴡ", 'x': "хХχΧ×", 'y': "уУүҮγΥʏ", 'z': "Ζᴢ",
		'-': "‐‒–—―−", '/': "∕⁄⧸", '.': "。܁",
	} {
		for _, r := range others {
			table[r] = ascii
		}
	}
	return table
}()

// fold returns text as it looks (§6.2.1): without accents, invisible or
// direction characters, and with ASCII for whatever resembles it.
func fold(text string) string {
	if !strings.ContainsFunc(text, func(r rune) bool { return r > '~' || r < ' ' && r != '\n' && r != '\t' }) {
		return text
	}
	// Look-alikes go first too, since some decompose to a letter unlike them.
	return strings.Map(foldRune, norm.NFKD.String(strings.Map(foldRune, text)))
}

func foldRune(r rune) rune {
	switch {
	case r == '\n' || ' ' <= r && r <= '~':
		return r
	case unicode.IsSpace(r):
		return ' '
	case unicode.In(r, unicode.Cc, unicode.Cf, unicode.Mn, unicode.Me, unicode.Other_Default_Ignorable_Code_Point):
		return -1
	}
	if ascii, ok := lookalikes[r]; ok {
		return ascii
	}
	return r
}

// collapse makes each run of white space one space (§6.2.2).
func collapse(text string) string { return strings.Join(strings.Fields(text), " ") }
