package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/provider"
)

const (
	logbookSecret  = "logbook/TOKEN"
	warehouseAgent = "nl://warehouse.example/agent/1.0.0"
)

// startVault starts the logbook and an NL provider that holds its token, and
// returns the warehouse's client.
//
// The provider shares this process to keep the example short. Against a hostile
// agent, run it as another user and reach it with nlpipc or nlphttp.
func (w *world) startVault(ctx context.Context) (*nlp.Client, error) {
	api := httptest.NewTLSServer(w.logbook) // for its loopback certificate
	w.onClose(func() error { api.Close(); return nil })

	vault, err := provider.New(provider.Config{SDKs: map[string]provider.SDKHandler{"logbook": logbookSDK(api.Client(), api.URL)}})
	if err != nil {
		return nil, err
	}
	w.onClose(vault.Close)
	w.operator = vault.Admin("operator")
	if err := w.operator.AddSecret(ctx, logbookSecret, []byte(w.logbook.token)); err != nil {
		return nil, err
	}
	agent, err := w.operator.Enroll(ctx, warehouseAgent, logbookSecret)
	if err != nil {
		return nil, err
	}
	server, err := nlp.NewServer(nlp.ServerConfig{Handler: vault})
	if err != nil {
		return nil, err
	}
	client, err := nlp.NewClient(nlp.ClientConfig{Transport: nlp.Pipe(server, nlp.Peer{Credential: agent.Credential.Value})})
	if err != nil {
		return nil, err
	}
	w.onClose(client.Close)
	return client, nil
}

// logbookSDK runs in the provider. It sends the token to url and nowhere else,
// whatever the agent asks.
func logbookSDK(client *http.Client, url string) provider.SDKHandler {
	return func(ctx context.Context, call provider.SDKCall) (json.RawMessage, error) {
		req, err := http.NewRequestWithContext(ctx, http.MethodPost, url, bytes.NewReader(call.Parameters))
		if err != nil {
			return nil, err
		}
		req.Header.Set("Authorization", "Bearer "+call.Credential.Reveal())
		resp, err := client.Do(req)
		if err != nil {
			return nil, err
		}
		defer resp.Body.Close()
		if resp.StatusCode != http.StatusOK {
			return nil, fmt.Errorf("the logbook answered %s", resp.Status)
		}
		reply, err := io.ReadAll(io.LimitReader(resp.Body, 4096))
		if err != nil {
			return nil, err
		}
		return json.Marshal(string(reply))
	}
}
