package main

import (
	"context"
	"crypto"
	"encoding/json"
	"errors"
	"net/http"
	"slices"
	"sync"

	"github.com/agentproto/agentproto/muacp"
	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/npamp"
	"github.com/agentproto/agentproto/npamp/npampnet"
	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/paphttp"
	"github.com/agentproto/agentproto/ztnp"
	"github.com/agentproto/agentproto/ztnp/ztnphttp"
)

const (
	warehouseURL = "https://warehouse.example" // a name only: the association finds the peer
	checkAction  = "schema:CheckAction"
)

// A question is the input of checkAction, and a report is its result.
type (
	question struct {
		Room string `json:"room"`
	}
	report struct {
		Celsius float64 `json:"celsius"`
		For     string  `json:"for"`
		Caller  string  `json:"caller"`
		Tier    int     `json:"tier"`
		Logbook string  `json:"logbook"`
	}
)

// warehouseConfig is whom the serving agent trusts, and what it can reach.
type warehouseConfig struct {
	endpoint  *npamp.Endpoint // pins the callers' keys
	requester *ztnp.Requester // demands their posture
	key       crypto.Signer
	trust     pap.Trust // names the people that callers may act for
	sensors   *muacp.Agent
	secrets   *nlp.Client
}

// A warehouse is the serving agent.
type warehouse struct {
	warehouseConfig
	receiver *pap.Receiver
	listener *npampnet.Listener
	server   *http.Server
	serving  sync.WaitGroup

	mu       sync.Mutex
	receipts []*pap.VerifiedReceipt
}

// startWarehouse serves PAP behind ZTNP on each association, until close.
func startWarehouse(ctx context.Context, cfg warehouseConfig) (_ *warehouse, err error) {
	w := &warehouse{warehouseConfig: cfg}
	w.receiver, err = pap.NewReceiver(pap.ReceiverConfig{
		Signer: cfg.key, Trust: cfg.trust, OnReceipt: w.keep,
		Actions: []pap.Action{{Type: checkAction, Requires: []string{"name"}, Handler: w.check}},
	})
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, w.receiver.Close())
		}
	}()
	sessions, err := paphttp.NewHandler(paphttp.HandlerConfig{Receiver: w.receiver})
	if err != nil {
		return nil, err
	}
	gate, err := ztnphttp.NewHandler(ztnphttp.HandlerConfig{Requester: cfg.requester, Next: sessions})
	if err != nil {
		return nil, err
	}
	w.server = gate.Server()
	if w.listener, err = npampnet.Listen("127.0.0.1:0", cfg.endpoint, npampnet.Config{}); err != nil {
		return nil, err
	}
	w.serving.Go(func() { w.accept(ctx) })
	return w, nil
}

func (w *warehouse) accept(ctx context.Context) {
	for {
		association, err := w.listener.Accept(ctx)
		if err != nil {
			return // the listener has closed
		}
		w.serving.Go(func() {
			defer association.Close()
			_ = w.server.Serve(association.Listener()) // until the caller leaves
		})
	}
}

// check runs once a caller has passed N-PAMP, ZTNP and PAP.
func (w *warehouse) check(ctx context.Context, call *pap.Call) (pap.Result, error) {
	var q question
	if err := json.Unmarshal(call.Input, &q); err != nil {
		return pap.Result{}, &pap.Error{Code: pap.ErrMalformed, Detail: "the input must name a room", Err: err}
	}
	permit := ztnphttp.PermitFromContext(ctx)
	r := report{For: call.Claims.Text("name"), Caller: permit.Subject, Tier: permit.Tier}

	var err error
	if r.Celsius, err = w.read(ctx, q.Room); err != nil {
		return pap.Result{}, failed("the sensor", err)
	}
	if r.Logbook, err = w.file(ctx, entry{Room: q.Room, Celsius: r.Celsius}); err != nil {
		return pap.Result{}, failed("the logbook", err)
	}
	value, err := json.Marshal(r)
	return pap.Result{Value: value}, err
}

// failed tells the caller why. Neither µACP nor NL puts a secret in an error.
func failed(part string, err error) error {
	return &pap.Error{Code: pap.ErrExecution, Detail: part + ": " + err.Error(), Err: err}
}

func (w *warehouse) read(ctx context.Context, room string) (celsius float64, err error) {
	reading, err := w.sensors.Ask(ctx, sensorName, muacp.AtLeastOnce, muacp.Content{Topic: room})
	if err != nil {
		return 0, err
	}
	err = muacp.Unmarshal(reading, &celsius)
	return celsius, err
}

// file has the provider write to the logbook. The agent only names the token.
func (w *warehouse) file(ctx context.Context, e entry) (reply string, err error) {
	parameters, err := json.Marshal(e)
	if err != nil {
		return "", err
	}
	response, err := w.secrets.Execute(ctx, nlp.Action{
		Type: nlp.ActionSDKProxy, Provider: "logbook", Service: "entries", Operation: "add",
		Parameters: parameters, CredentialsRef: "{{nl:" + logbookSecret + "}}",
	})
	if err != nil {
		return "", err
	}
	err = json.Unmarshal(response.Result.Data, &reply)
	return reply, err
}

func (w *warehouse) keep(_ context.Context, receipt *pap.VerifiedReceipt) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.receipts = append(w.receipts, receipt)
	return nil
}

func (w *warehouse) kept() []*pap.VerifiedReceipt {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Clone(w.receipts)
}

func (w *warehouse) addr() string { return w.listener.Addr().String() }

func (w *warehouse) close() error {
	err := errors.Join(w.listener.Close(), w.server.Close())
	w.serving.Wait()
	return errors.Join(err, w.receiver.Close())
}
