package spell

import "testing"

func TestHint(t *testing.T) {
	known := []string{"socket", "socket-group", "address", "tun"}
	const all = "use --socket, --socket-group, --address or --tun"
	for word, want := range map[string]string{
		"soket":        "did you mean --socket?",
		"sockets":      "did you mean --socket?",
		"socket_group": "did you mean --socket-group?",
		"tnu":          "did you mean --tun?",
		"TUN":          "did you mean --tun?",
		"addr":         "did you mean --address?",
		"a":            all,
		"verbose":      all,
		"":             all,
	} {
		if got := Hint(word, known, "--"); got != want {
			t.Errorf("Hint(%q) = %q, want %q", word, got, want)
		}
	}
}

func TestNothingIsNearInAnEmptyList(t *testing.T) {
	if word, likely := Nearest("x", nil); word != "" || likely {
		t.Errorf("Nearest = %q, %v", word, likely)
	}
}

func TestDistance(t *testing.T) {
	for _, test := range []struct {
		a, b string
		want int
	}{{"", "abc", 3}, {"abc", "", 3}, {"rate", "rate", 0}, {"rate", "raet", 1}, {"kitten", "sitting", 3}, {"né", "ne", 1}} {
		if got := distance([]rune(test.a), []rune(test.b)); got != test.want {
			t.Errorf("distance(%q, %q) = %d, want %d", test.a, test.b, got, test.want)
		}
	}
}
