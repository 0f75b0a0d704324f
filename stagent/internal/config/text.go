package config

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"syscall"
	"unicode/utf16"
	"unicode/utf8"
)

// maxFileSize stops a mistaken path, such as a device, from filling memory.
const maxFileSize = 4 << 20

// lineError is a fault on a line of the file, counted from 1.
type lineError struct {
	line int
	err  error
}

func errorAt(line int, format string, args ...any) error {
	return &lineError{line, fmt.Errorf(format, args...)}
}

func (e *lineError) Error() string { return e.err.Error() }
func (e *lineError) Unwrap() error { return e.err }

// readFile does not ask for a regular file, so that a pipe can stand in for one.
func readFile(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, unreadable(err)
	}
	defer func() { _ = file.Close() }()
	data, err := io.ReadAll(io.LimitReader(file, maxFileSize+1))
	if err != nil {
		return nil, unreadable(err)
	}
	if len(data) > maxFileSize {
		return nil, fmt.Errorf("more than %d MiB is too large for a configuration file: check the path", maxFileSize>>20)
	}
	return data, nil
}

func unreadable(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err // Load puts the path first.
	}
	cure := "check the path"
	switch {
	case errors.Is(err, fs.ErrPermission):
		cure = "let this user read it, or run as one who can"
	case errors.Is(err, syscall.EISDIR):
		cure = "name the TOML file inside it"
	}
	return fmt.Errorf("cannot read the configuration (%w): %s", err, cure)
}

var newlines = strings.NewReplacer("\r\n", "\n", "\r", "\n")

// decodeText returns UTF-8 with Unix line ends and no byte-order mark. A TOML
// file starts with ASCII and holds no NUL, so UTF-16 shows even without a mark.
func decodeText(data []byte) (string, error) {
	text := string(data)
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
			return "", errorAt(i+1, "this line is not UTF-8 text: save the file as UTF-8")
		}
	}
	return text, nil
}

func fromUTF16(data []byte, order binary.ByteOrder) string {
	units := make([]uint16, len(data)/2)
	for i := range units {
		units[i] = order.Uint16(data[2*i:])
	}
	return string(utf16.Decode(units))
}
