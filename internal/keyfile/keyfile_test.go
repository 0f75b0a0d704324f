package keyfile

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"
)

func saved(t *testing.T, content string) string {
	path := filepath.Join(t.TempDir(), "peer.key")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func inUTF16(order binary.AppendByteOrder, text string) string {
	var b []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		b = order.AppendUint16(b, unit)
	}
	return string(b)
}

func TestLoadTakesWhatEditorsSave(t *testing.T) {
	key := New()
	if key == New() {
		t.Fatal("two new keys are the same")
	}
	for name, content := range map[string]string{
		"bare":         key.Text(),
		"Notepad":      "\uFEFF" + key.Text() + "\r\n",
		"PowerShell":   inUTF16(binary.LittleEndian, "\uFEFF"+key.Text()+"\r\n"),
		"UTF-16, bare": inUTF16(binary.BigEndian, key.Text()),
		"comments":     "# studio\n\n \t" + key.Text() + "  # since March\n\n",
	} {
		if got, err := Load(saved(t, content)); err != nil || got != key {
			t.Errorf("%s: got another key, or %v", name, err)
		}
	}
}

func TestErrorsExplainAndQuoteNothing(t *testing.T) {
	text := New().Text()
	secret := strings.TrimPrefix(text, prefix)
	for path, want := range map[string]string{
		saved(t, "# nothing\n"):                      "holds no key",
		saved(t, secret):                             "line 1 does not start with",
		saved(t, "\n"+text[:len(text)-4]):            "line 2 is a key that was cut short",
		saved(t, text+"\n"+text):                     "line 2 is a second key",
		saved(t, "st2-key-2:"+secret):                "format 2",
		saved(t, "\x80\x81\x82"):                     "not text",
		saved(t, strings.Repeat("#", maxFileSize+1)): "too large",
		filepath.Join(t.TempDir(), "absent"):         "stctl keygen",
		t.TempDir():                                  "is a directory",
	} {
		_, err := Load(path)
		if got := fmt.Sprint(err); !strings.Contains(got, want) || !strings.Contains(got, path) || strings.Contains(got, secret[:8]) {
			t.Errorf("got %q, want the path and %q", got, want)
		}
	}
	if _, err := Load(text); err == nil || strings.Contains(err.Error(), secret[:8]) {
		t.Errorf("a key in place of a path: %v", err)
	}
}

func TestKeyIsNotPrinted(t *testing.T) {
	show := func(key Key) string {
		var out bytes.Buffer
		holder := struct{ Key *Key }{&key}
		fmt.Fprintf(&out, "%v %s %x %d %#v %+v", key, key, key, key, key, holder)
		timeless := &slog.HandlerOptions{ReplaceAttr: func(_ []string, a slog.Attr) slog.Attr {
			if a.Key == slog.TimeKey {
				return slog.Attr{}
			}
			return a
		}}
		slog.New(slog.NewTextHandler(&out, timeless)).Info("", "key", key, "holder", holder)
		slog.New(slog.NewJSONHandler(&out, timeless)).Info("", "key", key, "holder", holder)
		return out.String()
	}
	if one, other := show(New()), show(New()); one != other {
		t.Errorf("the output depends on the key:\n%s", one)
	}
}
