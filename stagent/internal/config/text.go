package config

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"syscall"

	"github.com/st2-net/st2/internal/textfile"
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

func decodeText(data []byte) (string, error) {
	text, badLine := textfile.Decode(data)
	if badLine != 0 {
		return "", errorAt(badLine, "this line is not UTF-8 text: save the file as UTF-8")
	}
	return text, nil
}
