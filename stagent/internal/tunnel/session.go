package tunnel

import (
	"crypto/aes"
	"crypto/cipher"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/flynn/noise"
	"golang.zx2c4.com/wireguard/replay"
)

// session is the pair of keys that one handshake yields. Any goroutine may seal
// and open with it.
type session struct {
	peer *peer
	// index is what the peer puts on packets for us, and theirIndex the reverse.
	index, theirIndex uint32
	sealer, opener    cipher.AEAD
	born              time.Duration
	// path is where our handshake message went. The peer can have finished the
	// handshake only by receiving there.
	path path
	// names are as the peer's handshake message gave them.
	names names
	// run is the run of the peer's agent that dialed, or 0 if we did.
	run       uint64
	confirmed atomic.Bool

	// Each sealed type is numbered apart, because each waits in different queues.
	// No sender uses up 56 bits in a session's life.
	sent    [sealedTypes]atomic.Uint64
	windows [sealedTypes]window
}

type window struct {
	mu   sync.Mutex
	seen replay.Filter
}

// nonce is scratch space, which the caller keeps so that no packet allocates it.
type nonce [12]byte

// of encodes a header's type and counter as Noise does a 64-bit nonce for AESGCM.
func (n *nonce) of(header []byte) []byte {
	copy(n[4:], header)
	return n[:]
}

// transportCipher is the same cipher as state.Cipher(), which would allocate a
// nonce for each packet.
func transportCipher(state *noise.CipherState) cipher.AEAD {
	key := state.UnsafeKey()
	// Neither can fail with a 32-byte key.
	block, _ := aes.NewCipher(key[:])
	aead, _ := cipher.NewGCM(block)
	return aead
}

// seal encrypts in place. datagram is the plaintext, with room for the header
// before it and for the tag after it.
func (s *session) seal(sealedType byte, datagram []byte, scratch *nonce) {
	header, plaintext := datagram[:sealedHeaderLen], datagram[sealedHeaderLen:len(datagram)-tagLen]
	be.PutUint64(header, s.sent[sealedType-typeSealedData].Add(1)-1)
	header[0] = sealedType
	be.PutUint32(header[8:], s.theirIndex)
	s.sealer.Seal(plaintext[:0], scratch.of(header), plaintext, header)
}

// open decrypts in place, or counts the datagram as dropped.
func (s *session) open(datagram []byte, scratch *nonce) (plaintext []byte, ok bool) {
	header, ciphertext := datagram[:sealedHeaderLen], datagram[sealedHeaderLen:]
	plaintext, err := s.opener.Open(ciphertext[:0], scratch.of(header), ciphertext, header)
	switch {
	case err != nil:
		s.peer.drops.add(dropAltered)
	case !s.windows[header[0]-typeSealedData].admit(be.Uint64(header) & (1<<56 - 1)):
		s.peer.drops.add(dropReplayed)
	case !fits(header[0], plaintext):
		s.peer.drops.add(dropMalformed)
	default:
		return plaintext, true
	}
	return nil, false
}

func (w *window) admit(counter uint64) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.seen.ValidateCounter(counter, math.MaxUint64)
}

// sessionTable has a lock of its own, so that no handshake holds up a packet.
type sessionTable struct {
	mu      sync.RWMutex
	byIndex map[uint32]*session
}

func (t *sessionTable) get(index uint32) *session {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.byIndex[index]
}

func (t *sessionTable) add(s *session) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.byIndex[s.index] = s
}

func (t *sessionTable) remove(s *session) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.byIndex, s.index)
}
