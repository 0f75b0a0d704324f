// Package keyfile makes and reads the key that both ends of a UDP peer link share.
package keyfile

import (
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strconv"
	"strings"

	"github.com/st2-net/st2/internal/textfile"
)

const (
	family = "st2-key-"
	prefix = family + "1:"
	// maxFileSize stops a mistaken path, such as a device, from filling memory.
	maxFileSize = 64 << 10
	hidden      = "(secret key)"
	makeOne     = "make one with `stctl keygen`, and copy it to both ends"
)

// Key is a pre-shared key. Only Text reveals it: fmt, slog and encoders get a
// placeholder.
type Key [32]byte

// New returns a random key.
func New() (k Key) {
	_, _ = rand.Read(k[:]) // It never fails.
	return k
}

// Text is the line that a key file holds, without a line end.
func (k Key) Text() string { return prefix + base64.StdEncoding.EncodeToString(k[:]) }

// Format hides the key from every verb.
func (Key) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, hidden) }

// MarshalText hides the key from encoders.
func (Key) MarshalText() ([]byte, error) { return []byte(hidden), nil }

// Load reads a key file. Its errors never quote the contents.
func Load(path string) (Key, error) {
	if strings.HasPrefix(path, prefix) {
		return Key{}, errors.New("a key was given in place of a key file: save it in a file, and give the file's path")
	}
	var key Key
	data, err := read(path)
	if err == nil {
		key, err = parse(data)
	}
	if err != nil {
		return Key{}, fmt.Errorf("key file %s: %w", path, err)
	}
	return key, nil
}

// read does not ask for a regular file, so that a pipe can stand in for one.
func read(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, unreadable(err)
	}
	defer func() { _ = file.Close() }()
	data, err := io.ReadAll(io.LimitReader(file, maxFileSize+1))
	switch {
	case err != nil:
		return nil, unreadable(err)
	case len(data) > maxFileSize:
		return nil, errors.New("it is too large to be a key: check the path, or " + makeOne)
	}
	return data, nil
}

func unreadable(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err // Load puts the path first.
	}
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("%w: let the agent's user read it", err)
	}
	return fmt.Errorf("%w: check the path, or %s", err, makeOne)
}

func parse(data []byte) (key Key, err error) {
	text, badLine := textfile.Decode(data)
	if badLine != 0 {
		return Key{}, errors.New("it is not text, so it holds no key: " + makeOne)
	}
	found := false
	for i, line := range strings.Split(text, "\n") {
		line, _, _ = strings.Cut(line, "#")
		if line = strings.TrimSpace(line); line == "" {
			continue
		}
		if key, err = parseLine(line); err != nil {
			return Key{}, fmt.Errorf("line %d %w", i+1, err)
		}
		if found {
			return Key{}, fmt.Errorf("line %d is a second key: keep only the one that the other end has", i+1)
		}
		found = true
	}
	if !found {
		return Key{}, errors.New("it holds no key: " + makeOne)
	}
	return key, nil
}

func parseLine(line string) (Key, error) {
	encoded, ok := strings.CutPrefix(line, prefix)
	if !ok {
		label, _, _ := strings.Cut(line, ":")
		digits, ours := strings.CutPrefix(label, family)
		if version, err := strconv.ParseUint(digits, 10, 8); ours && err == nil && version > 1 {
			return Key{}, fmt.Errorf("is a key of format %d, and this program knows only format 1: upgrade it, or %s", version, makeOne)
		}
		return Key{}, fmt.Errorf("does not start with %q, so it is not a key: %s", prefix, makeOne)
	}
	raw, err := base64.StdEncoding.Strict().DecodeString(strings.TrimSpace(encoded))
	if err != nil || len(raw) != len(Key{}) {
		return Key{}, errors.New("is a key that was cut short or damaged: copy it again, or " + makeOne)
	}
	return Key(raw), nil
}
