// Package decode finds the ST packets in a pcap or pcapng file, and presents
// them as text, as JSON and as a sequence diagram. It trusts nothing in the
// file, and its memory does not grow with the file's size.
package decode

import (
	"errors"
	"fmt"
	"io"
	"time"
)

// Values of Packet.Carrier.
const (
	carrierNative  = "native"
	carrierIP      = "ip"
	carrierUDP     = "udp"
	carrierOverlay = "overlay"
)

// Values of Packet.Kind, beside those of tunnelTypes.
const (
	kindData      = "data"
	kindControl   = "control"
	kindMalformed = "malformed"
	kindCut       = "cut"
	kindFragments = "fragments"
)

// Packet is an ST packet, or a datagram of the UDP carrier's own. Scripts depend on its JSON.
type Packet struct {
	// Frame counts from 1, as Wireshark does.
	Frame     int       `json:"frame"`
	Time      time.Time `json:"time"`
	Interface string    `json:"interface,omitempty"`
	VLANs     []uint16  `json:"vlans,omitempty"`
	Carrier   string    `json:"carrier"`
	// From and To are the carrier's addresses, if the capture has them.
	From      string `json:"from,omitempty"`
	To        string `json:"to,omitempty"`
	Kind      string `json:"kind"`
	Encrypted bool   `json:"encrypted,omitempty"`
	// Bytes is the length from the ST header on, or that of the carrier's own datagram.
	Bytes int `json:"bytes"`
	// Cut says that the snap length left out some of those bytes.
	Cut       bool `json:"cut,omitempty"`
	Fragments int  `json:"fragments,omitempty"`
	// Error is the reason code that an agent would reject it with.
	Error  string  `json:"error,omitempty"`
	ST     *st     `json:"st,omitempty"`
	Tunnel *tunnel `json:"tunnel,omitempty"`

	elapsed time.Duration
	fault   string
}

// Summary is what a whole capture held.
type Summary struct {
	Frames, Packets int
	// Cut counts the packets, other than data, that the snap length cut short.
	Cut int
	// Unreadable counts frames of link types that are not known, such as LinkType.
	Unreadable int
	LinkType   uint16
	// Truncated says that the file ends inside a record.
	Truncated bool
}

type decoder struct {
	Summary
	emit    func(*Packet) error
	start   time.Time
	udp     udpFinder
	puzzles reassembler
}

// Read calls emit for each packet of a capture, and stops at emit's first error.
// Datagrams to or from udpPorts are taken for the UDP carrier's even if they are
// malformed. The summary is good after an error too.
func Read(r io.Reader, udpPorts []uint16, emit func(*Packet) error) (Summary, error) {
	file, err := openCapture(r)
	if err != nil {
		return Summary{}, err
	}
	d := &decoder{emit: emit, udp: udpFinder{ports: udpPorts, flows: map[flow]bool{}}}
	for {
		f, err := file.next()
		if err != nil {
			err = d.finish(err)
			return d.Summary, err
		}
		if err := d.frame(f); err != nil {
			return d.Summary, err
		}
	}
}

func (d *decoder) finish(cause error) error {
	if err := d.abandonFragments(time.Time{}, true); err != nil {
		return err
	}
	if d.Truncated = errors.Is(cause, io.ErrUnexpectedEOF); d.Truncated || errors.Is(cause, io.EOF) {
		return nil
	}
	return fmt.Errorf("after frame %d: %w", d.Frames, cause)
}

func (d *decoder) frame(f frame) error {
	if d.Frames++; d.Frames == 1 {
		d.start = f.at
	}
	if err := d.abandonFragments(f.at, false); err != nil {
		return err
	}
	l, known := readLink(f)
	if !known {
		d.Unreadable, d.LinkType = d.Unreadable+1, f.linkType
	}
	if len(l.payload.data) == 0 {
		return nil
	}
	p := Packet{Frame: d.Frames, Time: f.at.UTC(), Interface: f.device, VLANs: l.vlans, elapsed: f.at.Sub(d.start)}
	if l.index != 0 {
		p.Interface = fmt.Sprint("#", l.index)
	}
	var ip datagram
	var ok bool
	switch l.payload.data[0] >> 4 {
	case 4:
		ip, ok = readIPv4(l.payload)
	case 5:
		p.Carrier, p.From, p.To = carrierNative, l.from.String(), l.to.String()
		p.readST(l.payload)
		return d.report(&p)
	case 6:
		ip, ok = readIPv6(l.payload)
	}
	if !ok || ip.protocol != protocolST && ip.protocol != protocolUDP {
		return nil
	}
	if ip.isFragment() {
		z := d.puzzles.add(puzzleKey{fmt.Sprint(f.port, l.index, l.from, l.vlans), ip.from, ip.to, ip.protocol, ip.id}, p, ip)
		if z == nil {
			return nil
		}
		ip, p.Fragments = z.join(), len(z.pieces)
	}
	if !d.readDatagram(&p, ip) {
		return nil
	}
	return d.report(&p)
}

// readDatagram reports whether the datagram is one of ST's.
func (d *decoder) readDatagram(p *Packet, ip datagram) bool {
	if ip.protocol == protocolUDP {
		return d.udp.read(p, ip)
	}
	p.Carrier, p.From, p.To = carrierIP, ip.from.String(), ip.to.String()
	p.readST(ip.payload)
	return true
}

// abandonFragments reports the datagrams that will not be completed, since a
// path that loses fragments is one of the things that people capture to find.
func (d *decoder) abandonFragments(now time.Time, all bool) error {
	for z := d.puzzles.abandon(now, all); z != nil; z = d.puzzles.abandon(now, all) {
		p, ip := z.seen, z.join()
		// The true size is not known, and must not make the start look malformed.
		ip.payload.size = max(ip.payload.size, 1<<16)
		if !d.readDatagram(&p, ip) {
			continue
		}
		p.Kind, p.Fragments, p.Bytes, p.Cut = kindFragments, len(z.pieces), 0, false
		for _, piece := range z.pieces {
			p.Bytes += piece.payload.size
		}
		if err := d.report(&p); err != nil {
			return err
		}
	}
	return nil
}

func (d *decoder) report(p *Packet) error {
	if d.Packets++; p.Cut && !p.IsData() {
		d.Cut++
	}
	return d.emit(p)
}

// IsData reports whether the packet carries a stream's payload.
func (p *Packet) IsData() bool { return p.Kind == kindData || p.Kind == kindSealedData }
