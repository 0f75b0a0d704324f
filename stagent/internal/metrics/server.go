// Package metrics serves an agent's state to Prometheus. It reads that state
// when it is scraped, so it costs the data path nothing.
package metrics

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"regexp"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"
)

// Anyone who can reach the port may scrape, so what they can tie up is bounded.
const (
	maxConnections = 32
	maxScrapes     = 4
	requestTime    = 10 * time.Second
	idleTime       = 2 * time.Minute
)

// Server answers GET /metrics. A nil Server stands for none, and does nothing.
type Server struct {
	listener net.Listener
	http     http.Server
}

// Listen takes the port, or returns nil if at is unset.
func Listen(at netip.AddrPort) (*Server, error) {
	if !at.IsValid() {
		return nil, nil
	}
	network := "tcp"
	if at.Addr().Is4() {
		// Otherwise 0.0.0.0 would open IPv6 too.
		network = "tcp4"
	}
	listener, err := net.ListenTCP(network, net.TCPAddrFromAddrPort(at))
	if err != nil {
		return nil, fmt.Errorf("cannot serve metrics at %v: %w (give an address of this host, and a free port)", at, errors.Unwrap(err))
	}
	return &Server{listener: netutil.LimitListener(listener, maxConnections)}, nil
}

// Start serves in the background. It calls read once for each scrape, never
// twice at once; read returns nil if the agent has stopped.
func (s *Server) Start(read func() *Snapshot, log *slog.Logger) {
	if s == nil {
		return
	}
	liveHeap := collectors.GoRuntimeMetricsRule{Matcher: regexp.MustCompile(`^/gc/heap/live:bytes$`)}
	registry := prometheus.NewRegistry()
	registry.MustRegister(newCollector(read),
		collectors.NewGoCollector(collectors.WithGoCollectorRuntimeMetrics(liveHeap)),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes}))
	s.http = http.Server{
		Handler: mux, ReadTimeout: requestTime, WriteTimeout: requestTime, IdleTimeout: idleTime, MaxHeaderBytes: 16 << 10,
		ErrorLog: slog.NewLogLogger(log.Handler(), slog.LevelDebug),
	}
	log.Info("serving metrics", "at", s.listener.Addr().String())
	go func() {
		if err := s.http.Serve(s.listener); !errors.Is(err, http.ErrServerClosed) {
			log.Error("no longer serving metrics", "cause", err)
		}
	}()
}

// Close frees the port, and cuts off any scrape.
func (s *Server) Close() {
	if s != nil {
		_ = s.http.Close()
		_ = s.listener.Close()
	}
}
