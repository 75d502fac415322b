package nlphttp

import (
	"bytes"
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"crypto/tls"
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"time"

	"github.com/agentproto/agentproto/nlp"
)

const (
	minWebhookSecret = 16
	webhookTimeout   = 10 * time.Second
	maxWebhookWait   = 5 * time.Minute
)

// A WebhookSenderConfig configures a [WebhookSender].
type WebhookSenderConfig struct {
	// URL is the receiver's. It is required, and is taken on trust: never set
	// it to what an agent supplies.
	URL string
	// Secret is the HMAC key that the receiver shares: at least 16 bytes.
	Secret nlp.Credential
	// Attempts is the most times that one notice is sent. Zero: 6.
	Attempts int
	// TLSConfig, HTTPClient and InsecureLoopback are as in [TransportConfig].
	TLSConfig        *tls.Config
	HTTPClient       *http.Client
	InsecureLoopback bool
	// Logger is told of retries. Nil: silent.
	Logger *slog.Logger
	// Now is the clock. Nil: time.Now.
	Now func() time.Time
}

// A WebhookSender posts signed rotation notices to one receiver (§8.3). It is
// safe for concurrent use.
type WebhookSender struct {
	cfg    WebhookSenderConfig
	sender *sender
	ctx    context.Context // ends on Close
	cancel context.CancelFunc
}

// NewWebhookSender returns a WebhookSender for cfg.URL.
func NewWebhookSender(cfg WebhookSenderConfig) (*WebhookSender, error) {
	if _, err := parseURL(cfg.URL, cfg.InsecureLoopback); err != nil {
		return nil, err
	}
	if err := checkWebhookSecrets([]nlp.Credential{cfg.Secret}); err != nil {
		return nil, err
	}
	if cfg.Attempts < 0 {
		return nil, configError("Attempts must not be negative")
	}
	sender, err := newSender(cfg.HTTPClient, cfg.TLSConfig)
	if err != nil {
		return nil, err
	}
	cfg.Attempts = cmp.Or(cfg.Attempts, 6)
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	if cfg.Now == nil {
		cfg.Now = time.Now
	}
	w := &WebhookSender{cfg: cfg, sender: sender}
	w.ctx, w.cancel = context.WithCancel(context.Background())
	return w, nil
}

// Notify returns nil once the receiver has answered with a 2xx status. After a
// network error, or the status 408, 429 or 5xx, it sends the notice again under
// the same message ID: 1, 2, 4, 8 and 16 seconds later, or as Retry-After asks.
func (w *WebhookSender) Notify(ctx context.Context, notice *nlp.RotationNotification) error {
	if w.ctx.Err() != nil {
		return errClosed()
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(w.ctx, func() { cancel(errClosed()) })()

	m := nlp.NewMessage(notice, w.cfg.Now())
	for attempt := 1; ; attempt++ {
		m.Timestamp = nlp.NewTime(w.cfg.Now())
		body, err := m.Encode()
		if err != nil {
			return err
		}
		wait := time.Second << min(attempt-1, 8)
		res, err := w.post(ctx, m.ID, body)
		if err == nil {
			if res.status/100 == 2 {
				return nil
			}
			if err = fmt.Errorf("nlphttp: the webhook's receiver answered HTTP %d", res.status); !res.transient() {
				return err
			}
			wait = max(wait, res.retryAfter(w.cfg.Now()))
		}
		if attempt == w.cfg.Attempts || wait > maxWebhookWait || errors.Is(err, nlp.ErrTooLarge) {
			return fmt.Errorf("%w (attempt %d)", err, attempt)
		}
		w.cfg.Logger.Warn("nlphttp: webhook not delivered", "rotation_id", notice.RotationID, "wait", wait, "err", err)
		if err := sleep(ctx, wait); err != nil {
			return err
		}
	}
}

func (w *WebhookSender) post(ctx context.Context, id string, body []byte) (*response, error) {
	ctx, cancel := context.WithTimeout(ctx, webhookTimeout)
	defer cancel()
	r, err := http.NewRequestWithContext(ctx, http.MethodPost, w.cfg.URL, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	r.Header.Set("Content-Type", nlp.MediaType)
	r.Header.Set(headerRequestID, id)
	r.Header.Set(headerSignature, "sha256="+hex.EncodeToString(webhookMAC(w.cfg.Secret, body)))
	return w.sender.do(r)
}

// Close ends the deliveries under way with [nlp.ErrClosed].
func (w *WebhookSender) Close() error {
	w.cancel()
	w.sender.close()
	return nil
}

func webhookMAC(secret nlp.Credential, body []byte) []byte {
	mac := hmac.New(sha256.New, []byte(secret.Reveal()))
	mac.Write(body)
	return mac.Sum(nil)
}

func checkWebhookSecrets(secrets []nlp.Credential) error {
	if len(secrets) == 0 {
		return configError("set the webhook's secret")
	}
	for _, secret := range secrets {
		if len(secret.Reveal()) < minWebhookSecret {
			return configError("a webhook's secret must have at least %d bytes", minWebhookSecret)
		}
	}
	return nil
}
