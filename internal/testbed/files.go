package testbed

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
)

// Path is where commands find a file that they know by name alone.
func (b *Bed) Path(name string) string { return filepath.Join(b.Dir, name) }

// RandomFile writes size bytes in which no packet resembles another.
func (b *Bed) RandomFile(name string, size int) {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	b.Must(os.WriteFile(b.Path(name), data, 0o600))
}

// SameFiles fails unless each copy equals the original, byte for byte.
func (b *Bed) SameFiles(original string, copies ...string) {
	want, err := os.ReadFile(b.Path(original))
	b.Must(err)
	for _, name := range copies {
		got, err := os.ReadFile(b.Path(name))
		if b.Must(err); !bytes.Equal(got, want) {
			b.fail(fmt.Errorf("%s (%d bytes) differs from %s (%d bytes)", name, len(got), original, len(want)))
		}
	}
}
