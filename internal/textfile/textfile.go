// Package textfile reads text as the editors and shells of any system save it.
package textfile

import (
	"bytes"
	"encoding/binary"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

var newlines = strings.NewReplacer("\r\n", "\n", "\r", "\n")

// Decode returns UTF-8 with Unix line ends and no byte-order mark, or else the
// first line, counted from 1, that is not text. Our files start with ASCII and
// hold no NUL, so UTF-16 shows even without a mark.
func Decode(data []byte) (text string, badLine int) {
	text = string(data)
	if len(data) >= 2 && len(data)%2 == 0 {
		switch {
		case bytes.HasPrefix(data, []byte{0xFF, 0xFE}), data[1] == 0:
			text = fromUTF16(data, binary.LittleEndian)
		case bytes.HasPrefix(data, []byte{0xFE, 0xFF}), data[0] == 0:
			text = fromUTF16(data, binary.BigEndian)
		}
	}
	text = newlines.Replace(strings.TrimLeft(text, "\uFEFF"))
	for i, line := range strings.Split(text, "\n") {
		if !utf8.ValidString(line) || strings.ContainsRune(line, 0) {
			return "", i + 1
		}
	}
	return text, 0
}

func fromUTF16(data []byte, order binary.ByteOrder) string {
	units := make([]uint16, len(data)/2)
	for i := range units {
		units[i] = order.Uint16(data[2*i:])
	}
	return string(utf16.Decode(units))
}
