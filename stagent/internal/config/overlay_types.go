package config

import (
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/st2-net/st2/internal/spell"
)

// The schemes of overlay URLs.
const (
	Delaunay  = "delaunay"
	Hypercube = "hypercube"
	Yoid      = "yoid"
)

var (
	// OverlayURL is SCHEME://HOST:PORT/NAME.
	OverlayURL = Type[string]{Example: "delaunay://server.example.net:8081/tv", Parse: verbatim, Check: checkOverlayURL}
	// RendezvousURL is the same, for an overlay that has a server. HOST may be 0.0.0.0.
	RendezvousURL = Type[string]{Example: "delaunay://0.0.0.0:8081/tv", Parse: verbatim, Check: checkRendezvousURL}
	// Server is the HOST:PORT of an overlay's server.
	Server = Type[string]{Example: "spare.example.net:8081", Parse: verbatim, Check: checkServer}
	// Heartbeat paces an overlay.
	Heartbeat = Type[time.Duration]{Example: "400ms", Parse: parseHeartbeat, Check: checkHeartbeat}
	// MemberListen is an IPv4 address, a port, or both.
	MemberListen = Type[netip.AddrPort]{Example: "192.0.2.1:7000", Integer: true, Parse: parseMemberListen, Check: checkMemberListen}
	// Coordinates are written X:Y, since a comma ends a flag's value.
	Coordinates = Type[[2]uint32]{Example: "500:900", Parse: parseCoordinates}
	// TTL is an IP time to live.
	TTL = between("a TTL", "4", 1, 255)
	// MTU is the size of an IP packet.
	MTU = between("an MTU", "1400", 576, 65535)
	// Fanout is a number of children.
	Fanout = between("a fan-out", "3", 1, 100)
	// Tuning is NAME:VALUE, which the overlay itself judges.
	Tuning = Type[string]{Example: "dead:6s", Parse: verbatim, Check: checkTuning}
	// Hash is 32 bits in hexadecimal. It is nil if it is unset.
	Hash = Type[*uint32]{Example: "916a8d1d", Parse: parseHash}
)

// URL is the parts of an overlay's URL.
type URL struct{ Scheme, HostPort, Name string }

var (
	urlShape    = regexp.MustCompile(`^(\w+)://([^/]*)/(.*)$`)
	overlayName = regexp.MustCompile(`^[\pL\pN_][\pL\pN_.-]{0,63}$`)
	schemes     = []string{Yoid, Delaunay, Hypercube}
)

// SplitURL gives the zero URL for text of another shape.
func SplitURL(text string) URL {
	if parts := urlShape.FindStringSubmatch(text); parts != nil {
		return URL{strings.ToLower(parts[1]), parts[2], strings.TrimSuffix(parts[3], "/")}
	}
	return URL{}
}

func checkURL(text string) (URL, error) {
	switch u := SplitURL(text); {
	case u.Name == "":
		return u, fmt.Errorf("%q is not SCHEME://HOST:PORT/NAME: write one such as yoid://server.example.net:7000/tv or hypercube://239.255.0.1:9472/tv", text)
	case !slices.Contains(schemes, u.Scheme):
		return u, fmt.Errorf("%q is no kind of overlay: %s", u.Scheme, spell.Hint(u.Scheme, schemes, ""))
	case !overlayName.MatchString(u.Name):
		return u, fmt.Errorf("%q cannot name an overlay: use up to 64 letters, digits, dots, dashes and underscores", u.Name)
	default:
		return u, nil
	}
}

func checkOverlayURL(text string) error {
	u, err := checkURL(text)
	if err != nil {
		return err
	}
	if u.Scheme != Hypercube {
		return checkServer(u.HostPort)
	}
	if group, err := netip.ParseAddrPort(u.HostPort); err != nil || !group.Addr().Is4() || !group.Addr().IsMulticast() || group.Port() == 0 {
		return fmt.Errorf("%q is not GROUP:PORT: a hypercube's members find each other by IPv4 multicast, such as to 239.255.0.1:9472", u.HostPort)
	}
	return nil
}

func checkRendezvousURL(text string) error {
	u, err := checkURL(text)
	switch at, _ := netip.ParseAddrPort(u.HostPort); {
	case err != nil:
		return err
	case u.Scheme == Hypercube:
		return fmt.Errorf("a hypercube has no rendezvous: give its members --overlay %s", text)
	case at.Addr() == netip.IPv4Unspecified() && at.Port() != 0:
		return nil
	}
	return checkServer(u.HostPort)
}

func checkServer(text string) error {
	if at, _ := netip.ParseAddrPort(text); at.Addr().Is6() {
		return fmt.Errorf("%v is IPv6, but overlays use IPv4: write the server's IPv4 address or its name", at.Addr())
	}
	if checkEndpoint(text) != nil {
		return fmt.Errorf("%q is not the HOST:PORT of a server: write one such as server.example.net:8081 or 192.0.2.1:8081", text)
	}
	return nil
}

func parseHeartbeat(text string) (time.Duration, error) {
	heartbeat, err := time.ParseDuration(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		return 0, fmt.Errorf("%q is not a duration: write a number and a unit, such as 400ms", text)
	}
	return heartbeat, checkHeartbeat(heartbeat)
}

func checkHeartbeat(heartbeat time.Duration) error {
	if heartbeat < 10*time.Millisecond || heartbeat > time.Minute {
		return fmt.Errorf("%v cannot be a heartbeat: write from 10ms to 1m, the same at every member", heartbeat)
	}
	return nil
}

func parseMemberListen(text string) (netip.AddrPort, error) {
	if port, err := strconv.ParseUint(strings.TrimPrefix(text, ":"), 10, 16); err == nil {
		return netip.AddrPortFrom(netip.IPv4Unspecified(), uint16(port)), nil
	}
	if addr, err := netip.ParseAddr(text); err == nil {
		return netip.AddrPortFrom(addr, 0), nil
	}
	listen, err := netip.ParseAddrPort(text)
	if err != nil {
		return listen, fmt.Errorf("%q is not an address, a port or both: write one such as 192.0.2.1, 7000 or 192.0.2.1:7000", text)
	}
	return listen, nil
}

func checkMemberListen(listen netip.AddrPort) error {
	switch {
	case !listen.Addr().Is4() || listen.Addr().IsMulticast():
		return fmt.Errorf("%v is not an IPv4 address of this host: write one, or a port alone", listen.Addr())
	case listen.Port() == 65535:
		return fmt.Errorf("SCMP takes the port after %d, and there is none: write a lower one", listen.Port())
	}
	return nil
}

func parseCoordinates(text string) (at [2]uint32, err error) {
	x, y, _ := strings.Cut(strings.Replace(text, ",", ":", 1), ":")
	for i, digits := range []string{x, y} {
		number, err := strconv.ParseUint(strings.TrimSpace(digits), 10, 32)
		if err != nil {
			return at, fmt.Errorf("%q is not X:Y: write two whole numbers up to 4294967295, such as 500:900", text)
		}
		at[i] = uint32(number)
	}
	if at == [2]uint32{0, 0} || at == [2]uint32{1, 1} {
		return at, fmt.Errorf("the protocol reserves %s: choose another point", text)
	}
	return at, nil
}

func checkTuning(text string) error {
	if name, value, _ := strings.Cut(text, ":"); name == "" || value == "" {
		return fmt.Errorf("%q is not NAME:VALUE: write one such as dead:6s", text)
	}
	return nil
}

func parseHash(text string) (*uint32, error) {
	hash, err := strconv.ParseUint(strings.TrimPrefix(strings.ToLower(text), "0x"), 16, 32)
	if err != nil {
		return nil, fmt.Errorf("%q is not a hash: write up to 8 hexadecimal digits, such as 916a8d1d", text)
	}
	return new(uint32(hash)), nil
}

func between(noun, example string, least, most int) Type[int] {
	check := func(number int) error {
		if number < least || number > most {
			return fmt.Errorf("%d cannot be %s: write a number from %d to %d", number, noun, least, most)
		}
		return nil
	}
	return Type[int]{Example: example, Integer: true, Check: check, Parse: func(text string) (int, error) {
		number, err := strconv.Atoi(text)
		if err != nil {
			return 0, fmt.Errorf("%q is not %s: write a number from %d to %d", text, noun, least, most)
		}
		return number, check(number)
	}}
}
