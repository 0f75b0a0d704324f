package wire

import (
	"crypto/sha256"
	"fmt"
	"math/big"
	"net/netip"
	"slices"
	"strings"

	"golang.org/x/crypto/md4" //nolint:staticcheck // The specification's way to spread addresses, and no security.
)

// Group identifies a group: yoid://Name:Port/Subname.
type Group struct {
	Name, Subname string
	Port          uint16
}

// Tag stands for a group in each hop header.
type Tag [8]byte

// Tag is the start of a hash of the group's identity.
func (g Group) Tag() Tag {
	sum := sha256.Sum256([]byte(strings.ToLower(fmt.Sprintf("%s/%s/%d", g.Name, g.Subname, g.Port))))
	return Tag(sum[:len(Tag{})])
}

// Rendezvous is the group by which g's rendezvous keep in step.
func (g Group) Rendezvous() Group { return Group{g.Name, g.Subname + ".rendezvous", g.Port} }

// Cluster is the IP group and port of g's clusters, in 239.192.0.0/14 (YTMP 9.11).
func (g Group) Cluster() netip.AddrPort {
	hash := md4.New()
	hash.Write(be.AppendUint16([]byte(strings.ToLower(g.Name+g.Subname)), g.Port))
	digest := hash.Sum(nil)
	slices.Reverse(digest)
	low := fold(digest, 18)
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte{239, 192 | byte(low>>16), byte(low >> 8), byte(low)}), 1<<15|uint16(fold(digest, 15)))
}

// fold XORs together the slices of so many bits, from the low end.
func fold(digest []byte, bits uint) (folded uint64) {
	mask := big.NewInt(1<<bits - 1)
	for n := new(big.Int).SetBytes(digest); n.Sign() > 0; n.Rsh(n, bits) {
		folded ^= new(big.Int).And(n, mask).Uint64()
	}
	return folded
}
