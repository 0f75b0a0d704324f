package stagent

import (
	"fmt"

	"github.com/st2-net/st2/hid"
	"github.com/st2-net/st2/stagent/internal/fastpath"
)

func (h *host) loadFastPath() (err error) {
	if h.config.FastPath == "user" || len(h.config.Links) == 0 {
		return nil
	}
	switch h.kernel, err = fastpath.Load(min(h.config.limits().Streams, 1<<16-hid.First)); {
	case err == nil:
		h.table.UseKernel(h.kernel)
	case h.config.FastPath == "kernel":
		return fmt.Errorf("%w, or run with --fast-path user", err)
	default:
		h.noKernel = err
		h.log.Info("forwarding outside the kernel", "cause", err)
	}
	return nil
}

// attachFastPath leaves alone a link that is read by socket, unless told
// otherwise, for that setting promises to keep protocol 5 behind the firewall.
func (h *host) attachFastPath(l *link) (err error) {
	insist := h.config.FastPath == "kernel"
	if h.kernel == nil || l.iface.HardwareAddr == nil || !l.wantsTUN() && !insist {
		return nil
	}
	if l.fastPath, err = h.kernel.Attach(l.iface.Index); err != nil && !insist {
		l.unaccelerated = err
		h.log.Info("forwarding outside the kernel", "link", l.Name, "cause", err)
		return nil
	}
	return err
}
