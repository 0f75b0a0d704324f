package phrase

import "testing"

func TestUserDataIsShownReadablyAndSafely(t *testing.T) {
	for data, want := range map[string]string{
		"":            "",
		"café closed": `, saying "café closed"`,
		"\x1b[2J\n":   `, saying "\x1b[2J\n"`,
		"\xff\x00":    ", saying 0xff00",
	} {
		if got := Saying([]byte(data)); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
