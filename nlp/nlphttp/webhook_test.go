package nlphttp_test

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/internal/wiretest"
	"github.com/agentproto/agentproto/nlp/nlphttp"
)

var webhookSecret, oldWebhookSecret = nlp.NewCredential("0123456789abcdef"), nlp.NewCredential("fedcba9876543210")

func TestVerifyWebhook(t *testing.T) {
	// The signature is from: openssl dgst -sha256 -hmac 0123456789abcdef
	const body, signature = `{"nl_version":"1.0","message_type":"rotation_notification","message_id":"m","timestamp":"2026-02-08T10:30:00.000Z","payload":{"secret_ref":"a","new_version":"v2","rotation_id":"r"}}`, "sha256=a101dbc397c9ab6be18976bb34b2a4c0d76adb7795842aa1247c73928d7a34d1"
	now := wiretest.Moment.Time
	notice, err := nlphttp.VerifyWebhook([]byte(body), signature, now, oldWebhookSecret, webhookSecret)
	require.NoError(t, err)
	require.Equal(t, "v2", notice.NewVersion)

	for _, bad := range []string{"", "sha256=", signature[7:], signature[:39], signature + "0", "sha1=" + signature[7:]} {
		_, err = nlphttp.VerifyWebhook([]byte(body), bad, now, webhookSecret)
		require.ErrorIs(t, err, nlp.ErrInvalidAgent, bad)
	}
	_, err = nlphttp.VerifyWebhook([]byte(strings.Replace(body, "v2", "v3", 1)), signature, now, webhookSecret)
	require.ErrorIs(t, err, nlp.ErrInvalidAgent)
	_, err = nlphttp.VerifyWebhook([]byte(body), signature, now, oldWebhookSecret)
	require.ErrorIs(t, err, nlp.ErrInvalidAgent)
	_, err = nlphttp.VerifyWebhook([]byte(body), signature, now.Add(6*time.Minute), webhookSecret)
	require.ErrorIs(t, err, nlp.ErrTimestamp)
	_, err = nlphttp.VerifyWebhook([]byte(body), signature, now, nlp.Credential{})
	require.ErrorIs(t, err, nlp.ErrConfig)
}

func newSender(t *testing.T, h http.HandlerFunc) *nlphttp.WebhookSender {
	sender, err := nlphttp.NewWebhookSender(nlphttp.WebhookSenderConfig{
		URL: "https://agent.example.com/hook", Secret: webhookSecret, HTTPClient: &http.Client{Transport: inProcess(h)},
	})
	require.NoError(t, err)
	return sender
}

func TestWebhookIsTakenOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		calls, sent := 0, 0
		receiver, err := nlphttp.NewWebhookHandler(nlphttp.WebhookHandlerConfig{
			Secrets: []nlp.Credential{webhookSecret},
			OnRotation: func(_ context.Context, n *nlphttp.VerifiedNotice) error {
				require.Equal(t, *wiretest.Notice(), n.RotationNotification)
				if calls++; calls == 1 {
					return errors.New("not now")
				}
				return nil
			},
		})
		require.NoError(t, err)
		sender := newSender(t, func(w http.ResponseWriter, r *http.Request) {
			if sent++; sent == 2 { // taken, but the answer is lost
				w.Header().Set("Retry-After", "300")
				w.WriteHeader(http.StatusBadGateway)
				w = httptest.NewRecorder()
			}
			receiver.ServeHTTP(w, r)
		})
		require.NoError(t, sender.Notify(t.Context(), wiretest.Notice()))
		require.Equal(t, []int{3, 2}, []int{sent, calls})
		require.Equal(t, 401, record(receiver, request("POST", "/hook", "{}")).Code)
	})
}

func TestWebhookRetries(t *testing.T) {
	for status, want := range map[int][]int{500: {0, 1, 3, 7, 15, 31}, 429: {0, 1, 3, 7, 15, 31}, 401: {0}, 302: {0}} {
		synctest.Test(t, func(t *testing.T) {
			start := time.Now()
			var at []int
			sender := newSender(t, func(w http.ResponseWriter, _ *http.Request) {
				at = append(at, int(time.Since(start).Seconds()))
				w.Header().Set("Location", "/elsewhere")
				w.WriteHeader(status)
			})
			require.ErrorContains(t, sender.Notify(t.Context(), wiretest.Notice()), "answered HTTP")
			require.Equal(t, want, at)
			if len(want) > 1 {
				time.AfterFunc(2*time.Second, func() { sender.Close() })
				require.ErrorIs(t, sender.Notify(t.Context(), wiretest.Notice()), nlp.ErrClosed)
			}
		})
	}
}

func TestWebhookErrorHidesTheURL(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }))
	defer server.Close()
	sender, err := nlphttp.NewWebhookSender(nlphttp.WebhookSenderConfig{URL: server.URL + "/hunter2", Secret: webhookSecret, Attempts: 1, InsecureLoopback: true})
	require.NoError(t, err)
	defer sender.Close()
	err = sender.Notify(t.Context(), wiretest.Notice())
	require.Error(t, err)
	require.NotContains(t, err.Error(), "hunter2")
}

func TestWebhookFlood(t *testing.T) {
	var taken atomic.Int64
	handler, err := nlphttp.NewWebhookHandler(nlphttp.WebhookHandlerConfig{
		Secrets:    []nlp.Credential{webhookSecret},
		OnRotation: func(context.Context, *nlphttp.VerifiedNotice) error { taken.Add(1); return nil },
	})
	require.NoError(t, err)
	server := httptest.NewServer(handler)
	defer server.Close()
	sender, err := nlphttp.NewWebhookSender(nlphttp.WebhookSenderConfig{URL: server.URL, Secret: webhookSecret, InsecureLoopback: true})
	require.NoError(t, err)
	defer sender.Close()
	const head = "POST / HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\nX-NL-Signature: sha256=00\r\nContent-Length: "
	part := strings.Repeat(" ", 50000)
	wiretest.CheckFlat(t, func() {
		var conns []net.Conn
		for range 30 {
			for _, send := range []string{head + "50000\r\n\r\n" + part, head + "100000\r\n\r\n" + part, head + "9999999\r\n\r\n"} {
				conns = append(conns, dial(t, server.Listener.Addr().String(), send))
			}
		}
		require.NoError(t, sender.Notify(t.Context(), wiretest.Notice()))
		for _, conn := range conns {
			require.NoError(t, conn.Close())
		}
	})
	require.EqualValues(t, 2, taken.Load())
}

func FuzzVerifyWebhook(f *testing.F) {
	seed, err := nlp.NewMessage(wiretest.Notice(), wiretest.Moment.Time).Encode()
	require.NoError(f, err)
	f.Add(seed, "sha256=00")
	f.Fuzz(func(t *testing.T, body []byte, guess string) {
		mac := hmac.New(sha256.New, []byte(webhookSecret.Reveal()))
		mac.Write(body)
		signature := "sha256=" + hex.EncodeToString(mac.Sum(nil))
		if notice, err := nlphttp.VerifyWebhook(body, signature, wiretest.Moment.Time, webhookSecret); err == nil {
			require.NotEmpty(t, notice.RotationID)
		} else {
			require.NotErrorIs(t, err, nlp.ErrInvalidAgent)
		}
		if !strings.EqualFold(guess, signature) {
			_, err := nlphttp.VerifyWebhook(body, guess, wiretest.Moment.Time, webhookSecret)
			require.ErrorIs(t, err, nlp.ErrInvalidAgent)
		}
	})
}
