package npampnet

import (
	"context"
	"net/netip"

	"github.com/quic-go/quic-go"

	"github.com/agentproto/agentproto/npamp"
)

// Migrate moves an association that was dialled over QUIC to a new UDP socket,
// as after a change of network. Traffic goes on meanwhile. QUIC validates the
// path before the switch, and PATH_CHALLENGE confirms it after. The old socket
// stays open until the association ends. A change made by a NAT needs no call.
func Migrate(ctx context.Context, a *npamp.Association) error {
	t, ok := a.Transport().(*quicTransport)
	if !ok || t.cfg == nil {
		return &npamp.Error{Code: npamp.ErrUnsupported, Detail: "only the side that dialled over QUIC can migrate"}
	}
	if err := t.migrate(ctx); err != nil {
		return transportError("migrating", err)
	}
	return a.ValidatePath(ctx)
}

func (t *quicTransport) migrate(ctx context.Context) error {
	// Close ends the connection before it takes the lock, and so ends the probe.
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(t.conn.Context(), cancel)()
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.release == nil {
		return context.Cause(t.conn.Context())
	}
	remote, err := netip.ParseAddrPort(t.RemoteAddr().String())
	if err != nil {
		return err
	}
	s, err := openSocket(ctx, remote.Addr(), t.cfg)
	if err != nil {
		return err
	}
	// quic-go ends a connection when any socket that it has used is closed.
	t.release = append(t.release, s.close)
	path, err := t.conn.AddPath(s.Transport)
	if err != nil {
		return err
	}
	return t.switchTo(ctx, path)
}

func (t *quicTransport) switchTo(ctx context.Context, path *quic.Path) error {
	err := path.Probe(ctx)
	if err == nil {
		err = path.Switch()
	}
	if err == nil {
		t.path, path = path, t.path
	}
	if path != nil {
		_ = path.Close() // frees its connection ID; it fails only for the path in use
	}
	return err
}
