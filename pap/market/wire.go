package market

import (
	"encoding/json"
	"strings"
	"time"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/canon"
	"github.com/agentproto/agentproto/pap/internal/fault"
	"github.com/agentproto/agentproto/pap/internal/web"
)

// The paths of section 10.4, and the reference implementation's identity path.
const (
	queryPath    = "/federation/query"
	announcePath = "/federation/announce"
	peersPath    = "/federation/peers"
	identityPath = "/federation/identity"
)

const (
	maxEndpoint = 512
	// maxAnswer fits a page of the largest advertisements.
	maxAnswer = (maxPage + 24) * maxAdSize
	// maxAnswerItems fits an answer that is full of the smallest ones.
	maxAnswerItems = 1 << 15
)

// The messages of section 10.3. Members that the draft lacks are marked.
type (
	queryResponse struct {
		Type           string            `json:"type"`
		Advertisements []json.RawMessage `json:"advertisements"`
		NextCursor     string            `json:"next_cursor,omitempty"` // the reference's
		HasMore        bool              `json:"has_more"`              // the reference's
	}
	announce struct {
		Type          string          `json:"type"`
		Advertisement json.RawMessage `json:"advertisement"`
		Peer          pap.DID         `json:"peer_did,omitempty"`       // ours
		PeerSignature string          `json:"peer_signature,omitempty"` // ours
	}
	announceAck struct {
		Type     string   `json:"type"`
		Hash     string   `json:"hash"`
		Accepted bool     `json:"accepted"`
		Code     pap.Code `json:"code,omitempty"`    // ours
		Message  string   `json:"message,omitempty"` // ours
	}
	peerListResponse struct {
		Type  string     `json:"type"`
		Peers []wirePeer `json:"peers"`
	}
	wirePeer struct {
		DID      pap.DID    `json:"did"`
		Endpoint string     `json:"endpoint"`
		LastSync *time.Time `json:"last_sync"`
		Signals  struct {
			Vouches []Vouch `json:"vouches"`
		} `json:"trust_signals,omitzero"` // the reference's
	}
	identity struct {
		DID      pap.DID `json:"did"`
		Endpoint string  `json:"endpoint"`
		Proof    string  `json:"proof,omitempty"` // ours
	}
)

const (
	typeQueryResponse    = "QueryResponse"
	typeAnnounce         = "Announce"
	typeAnnounceAck      = "AnnounceAck"
	typePeerListResponse = "PeerListResponse"
)

// announceForm is what a member signs to pass an advertisement to another.
func announceForm(hash string, to pap.DID) func(*canon.Writer) {
	return func(w *canon.Writer) {
		w.Object("")
		w.String("hash", hash)
		w.String("purpose", "pap-federation-announce-v1")
		w.String("to", string(to))
		w.EndObject()
	}
}

// identityForm is what a registry signs to own its endpoint. Vouches name only
// a DID, so without it anyone could present them for another URL.
func identityForm(endpoint, nonce string) func(*canon.Writer) {
	return func(w *canon.Writer) {
		w.Object("")
		w.String("endpoint", endpoint)
		w.String("nonce", nonce)
		w.String("purpose", "pap-federation-identity-v1")
		w.EndObject()
	}
}

// parseEndpoint returns a URL to which paths can be appended.
func parseEndpoint(field, raw string, insecureLoopback bool) (string, error) {
	if len(raw) > maxEndpoint || strings.ContainsAny(raw, "?#") {
		return "", fault.Config("set %s to a URL of up to %d bytes, with no query or fragment", field, maxEndpoint)
	}
	_, err := web.Endpoint(field, raw, "https", insecureLoopback)
	return trimEndpoint(raw), err
}

func trimEndpoint(raw string) string { return strings.TrimRight(raw, "/") }
