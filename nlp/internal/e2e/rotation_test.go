//go:build unix

package e2e

import (
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/nlphttp"
	"github.com/agentproto/agentproto/nlp/provider"
)

func (s *site) rotate(rotation provider.Rotation) *nlp.RotationNotification {
	notice, err := s.admin.Rotate(s.t.Context(), "api/TOKEN", []byte(rotated), rotation)
	require.NoError(s.t, err)
	return notice
}

// valueOf returns what a command gets for a reference, or the error's code.
func (s *site) valueOf(a agent, reference string) string {
	if r := s.run(a, "expr '{{nl:"+reference+"}}' | tr -d '\\n' >value"); r.Error.Code != "" {
		return r.Error.Code
	}
	return s.file("value")
}

// await returns the audit entry with an action, once there is one.
func (s *site) await(action string) nlp.AuditEntry {
	require.Eventually(s.t, func() bool { return len(s.audit(action)) > 0 }, time.Minute, 10*time.Millisecond, action)
	entries := s.audit(action)
	require.Len(s.t, entries, 1)
	return entries[0]
}

func versionsResolve(t *testing.T) {
	s := newSite(t, siteConfig{})
	a := s.enroll()
	s.rotate(provider.Rotation{})
	for version, want := range map[string]string{"": rotated, "@latest": rotated, "@v2": rotated, "@v1": token, "@v3": "NL-E302", "@1": "NL-E301"} {
		require.Equal(t, want, s.valueOf(a, "api/TOKEN"+version), version)
	}
	require.ErrorIs(t, s.admin.AddSecret(t.Context(), "api/TOKEN", []byte(password)), provider.ErrConflict, "a version never changes")
}

func previousResolves(t *testing.T) {
	s := newSite(t, siteConfig{})
	a := s.enroll()
	require.Equal(t, "NL-E302", s.valueOf(a, "api/TOKEN@previous"))
	s.rotate(provider.Rotation{})
	require.Equal(t, token, s.valueOf(a, "api/TOKEN@previous"))
}

func gracePeriodIsConfigurable(t *testing.T) {
	s := newSite(t, siteConfig{})
	a := s.enroll()
	notice := s.rotate(provider.Rotation{Grace: 10 * time.Minute, Deprecation: 10 * time.Minute})
	require.Equal(t, 10*time.Minute, notice.GracePeriodEnds.Sub(notice.RotatedAt.Time))
	useOld := func() (value, audited string) {
		value = s.valueOf(a, "api/TOKEN@v1")
		entries := s.audit("exec")
		return value, fmt.Sprintf("%s", entries[len(entries)-1].Metadata)
	}
	value, audited := useOld()
	require.Equal(t, token, value)
	require.NotContains(t, audited, "WARNING")
	s.advance(11 * time.Minute)
	value, audited = useOld()
	require.Equal(t, token, value)
	require.Contains(t, audited, "WARNING")
	s.advance(10 * time.Minute)
	require.Equal(t, "NL-E302", s.valueOf(a, "api/TOKEN@v1"))
}

func rotationIsAudited(t *testing.T) {
	s := newSite(t, siteConfig{})
	s.socket(s.enroll().key)
	notice := s.rotate(provider.Rotation{})
	require.Empty(t, s.audit("rotation_grace_expired", "rotation_cleanup"))
	s.advance(26 * time.Hour)
	for action, details := range map[string]map[string]string{ // §8.4
		"rotate":                 {"new_version": `"v2"`, "initiated_by": `"human:alice"`},
		"rotation_notification":  {"recipients_notified": "1"},
		"rotation_grace_expired": {"deprecated_version": `"v1"`},
		"rotation_cleanup":       {"removed_version": `"v1"`},
	} {
		details["secret_ref"], details["rotation_id"] = `"api/TOKEN"`, `"`+notice.RotationID+`"`
		entry := s.await(action)
		for name, want := range details {
			require.Equal(t, want, string(entry.Metadata[name]), "%s of %s", name, action)
		}
	}
}

func webhooksAreSigned(t *testing.T) {
	const secret = "shared with the receiver"
	type delivery struct {
		body      []byte
		signature string
	}
	deliveries := make(chan delivery, 2)
	receiver := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		if deliveries <- (delivery{body, r.Header.Get("X-NL-Signature")}); len(deliveries) == 1 {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	}))
	defer receiver.Close()
	sender, err := nlphttp.NewWebhookSender(nlphttp.WebhookSenderConfig{URL: receiver.URL, Secret: nlp.NewCredential(secret), HTTPClient: receiver.Client()})
	require.NoError(t, err)
	defer sender.Close()
	s := newSite(t, siteConfig{provider: provider.Config{Webhooks: []provider.Webhook{{Secrets: []string{"api/*"}, Notify: sender.Notify}}}})
	notice := s.rotate(provider.Rotation{Reason: "replacing " + token})
	require.Equal(t, "1", string(s.await("rotation_notification").Metadata["recipients_notified"]))

	refused, taken := <-deliveries, <-deliveries
	_, _ = s.sent.Write(taken.body)
	require.Equal(t, open(t, refused.body).ID, open(t, taken.body).ID)
	mac := hmac.New(sha256.New, []byte(secret))
	mac.Write(taken.body)
	require.Equal(t, fmt.Sprintf("sha256=%x", mac.Sum(nil)), taken.signature)
	verified, err := nlphttp.VerifyWebhook(taken.body, taken.signature, time.Now(), nlp.NewCredential(secret))
	require.NoError(t, err)
	require.Equal(t, *notice, verified.RotationNotification)
}

func TestAnAgentHearsOnlyOfItsOwnSecrets(t *testing.T) {
	for name, connect := range transports {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, siteConfig{})
			client := connect(s, s.enroll().key)
			var notices <-chan *nlp.RotationNotification
			if name != "https" {
				notices = client.Notices()
			}
			poll := func() []nlp.RotationNotification {
				list, err := client.Rotations(t.Context(), nlp.RotationQuery{})
				require.NoError(t, err)
				return list.Rotations
			}
			require.Empty(t, poll())

			_, err := s.admin.Rotate(t.Context(), "db/PASSWORD", []byte(password+"-2"), provider.Rotation{})
			require.NoError(t, err)
			own := s.rotate(provider.Rotation{})
			require.Equal(t, []nlp.RotationNotification{*own}, poll())
			if notices != nil {
				require.Equal(t, own, <-notices)
			}
			require.NotContains(t, s.sent.String(), "db/PASSWORD")
		})
	}
}
