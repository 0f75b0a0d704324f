package scmp

import "testing"

func TestANameIsReadAsItIsWritten(t *testing.T) {
	const largest = "192.0.2.7/65535/4294967295"
	if name, err := ParseName(largest); err != nil || name.String() != largest {
		t.Errorf("got %v, %v", name, err)
	}
	for _, text := range []string{"", "192.0.2.7/1", "192.0.2.7/1/2/3", "::1/1/2", "host/1/2", "192.0.2.7/65536/2", "192.0.2.7/1/4294967296", "192.0.2.7/-1/2"} {
		if name, err := ParseName(text); err == nil {
			t.Errorf("%q was read as %v", text, name)
		}
	}
}
