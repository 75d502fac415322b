package nlphttp

import (
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/agentproto/agentproto/nlp"
)

const (
	webhookSkew = 5 * time.Minute
	// webhookMemory outlasts a sender's retries.
	webhookMemory = time.Hour
	// receiveTimeout bounds reading a notice and acting on it.
	receiveTimeout = 30 * time.Second
)

// A VerifiedNotice is a rotation notice whose signature and time have been checked.
type VerifiedNotice struct {
	// MessageID is the same in each attempt to deliver the notice.
	MessageID string
	nlp.RotationNotification
}

// VerifyWebhook checks a webhook's body against its X-NL-Signature header under
// any of secrets, and that it was stamped within five minutes of now. A wrong
// signature is [nlp.ErrInvalidAgent]. It does not notice a repeat, as
// [NewWebhookHandler] does.
func VerifyWebhook(body []byte, signature string, now time.Time, secrets ...nlp.Credential) (*VerifiedNotice, error) {
	if err := checkWebhookSecrets(secrets); err != nil {
		return nil, err
	}
	digits, prefixed := strings.CutPrefix(signature, "sha256=")
	mac, err := hex.DecodeString(digits)
	if !prefixed || err != nil || !slices.ContainsFunc(secrets, func(s nlp.Credential) bool { return hmac.Equal(mac, webhookMAC(s, body)) }) {
		return nil, &nlp.Error{
			Code: nlp.ErrInvalidAgent, Detail: "the webhook's signature does not verify",
			Resolution: "Send X-NL-Signature: sha256= and the hex HMAC-SHA256 of the body under the shared secret.",
		}
	}
	m, err := nlp.ParseMessage(body)
	if err != nil {
		return nil, err
	}
	notice, ok := m.Payload.(*nlp.RotationNotification)
	if !ok {
		return nil, nlp.Errorf(nlp.ErrUnknownMessageType, "a webhook carries %s, not %s", nlp.TypeRotationNotification, m.Type())
	}
	if m.Timestamp.Sub(now).Abs() > webhookSkew {
		return nil, nlp.Errorf(nlp.ErrTimestamp, "the timestamp %v is more than %v from the receiver's clock", m.Timestamp, webhookSkew)
	}
	return &VerifiedNotice{m.ID, *notice}, nil
}

// A WebhookHandlerConfig configures [NewWebhookHandler].
type WebhookHandlerConfig struct {
	// Secrets is required. A notice may be signed with any of them, so that
	// the secret can be changed without losing one.
	Secrets []nlp.Credential
	// OnRotation is required. It is called once for each notice, and again
	// only after it returned an error, which asks the sender to try later.
	OnRotation func(context.Context, *VerifiedNotice) error
	// Store remembers the notices that have been taken. Nil: in memory.
	Store nlp.ReplyStore
	// Logger gets the errors of OnRotation and Store. Nil: silent.
	Logger *slog.Logger
	// Now is the clock. Nil: time.Now.
	Now func() time.Time
}

type receiver WebhookHandlerConfig

// NewWebhookHandler returns a handler that receives rotation notices.
func NewWebhookHandler(cfg WebhookHandlerConfig) (http.Handler, error) {
	if err := checkWebhookSecrets(cfg.Secrets); err != nil {
		return nil, err
	}
	if cfg.OnRotation == nil {
		return nil, configError("set WebhookHandlerConfig.OnRotation")
	}
	cfg.Secrets = slices.Clone(cfg.Secrets)
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	if cfg.Store == nil {
		cfg.Store = nlp.NewMemoryStore()
	}
	if cfg.Now == nil {
		cfg.Now = time.Now
	}
	return (*receiver)(&cfg), nil
}

func (h *receiver) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(receiveTimeout))
	e := nlp.AsError(h.receive(r))
	if e == nil {
		w.WriteHeader(http.StatusNoContent)
		return
	}
	if e.Code == nlp.ErrUnavailable {
		h.Logger.Error("nlphttp: webhook not taken", "err", e)
	}
	body, _ := nlp.NewMessage(e, h.Now()).Encode()
	w.Header().Set("Content-Type", nlp.MediaType)
	w.WriteHeader(e.Code.HTTPStatus())
	_, _ = w.Write(body)
}

func (h *receiver) receive(r *http.Request) error {
	if r.Method != http.MethodPost {
		return nlp.Errorf(nlp.ErrUnknownMessageType, "a webhook is a POST")
	}
	body, err := readRequest(r)
	if err != nil {
		return err
	}
	now := h.Now()
	notice, err := VerifyWebhook(body, r.Header.Get(headerSignature), now, h.Secrets...)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(r.Context()), receiveTimeout)
	defer cancel()
	sum := sha256.Sum256([]byte("webhook " + notice.MessageID))
	key := hex.EncodeToString(sum[:])
	held, err := h.Store.Claim(ctx, key, key, now.Add(2*receiveTimeout), now)
	switch {
	case err != nil || held != nil && !held.Done:
		return &nlp.Error{Code: nlp.ErrUnavailable, Err: err}
	case held != nil:
		return nil
	}
	err = h.OnRotation(ctx, notice)
	ctx, cancel = context.WithTimeout(context.WithoutCancel(ctx), receiveTimeout)
	defer cancel()
	if err != nil {
		_ = h.Store.Release(ctx, key) // failing that, the claim soon expires
		return &nlp.Error{Code: nlp.ErrUnavailable, Err: err}
	}
	if err := h.Store.Finish(ctx, key, nil, now.Add(webhookMemory), now); err != nil {
		h.Logger.Error("nlphttp: webhook taken but not recorded", "err", err)
	}
	return nil
}
