package provider

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"slices"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/internal/runner"
	"github.com/agentproto/agentproto/nlp/redact"
)

// exitMeanings are the shell's own statuses (chapter 03 §6.5).
var exitMeanings = map[int]string{126: ": a program is not executable", 127: ": a program was not found"}

func (j *job) runCommand(ctx context.Context, values []redact.Secret) error {
	c := runner.Command{Script: j.plan.script, Timeout: j.action.Timeout(), Redactor: j.scrubber.output}
	for _, s := range j.plan.slots {
		c.Values = append(c.Values, runner.Value{Name: values[s.ref].Name, Data: values[s.ref].Value, AsFile: s.asFile})
	}
	if j.action.Type == nlp.ActionInjectStdin {
		c.Stdin = values[0].Value
	}
	ran, err := j.p.runner.Run(ctx, c)
	if err != nil {
		j.began = errors.Is(err, nlp.ErrSanitizationFailure)
		return err
	}
	meta := j.entry.meta
	meta["exit_code"] = number(ran.ExitCode)
	if len(ran.Signals) > 0 {
		meta["signals"] = numbers(ran.Signals)
	}
	if err := j.deliver(&nlp.ActionResult{Stdout: ran.Stdout, Stderr: ran.Stderr, ExitCode: ran.ExitCode, Truncated: ran.Truncated}, ran.Report); err != nil {
		return err
	}
	switch {
	case ran.TimedOut: // chapter 03 §6.4.1
		meta["graceful_attempted"], meta["graceful_exit"] = flag(true), flag(ran.GracefulExit)
		meta["graceful_wait_ms"] = number(ran.GracefulWait.Milliseconds())
		return j.timedOut()
	case ran.Canceled:
		return errClosed()
	case ran.ExitCode != 0:
		return nlp.Errorf(nlp.ErrCommandFailed, "the command exited with status %d%s", ran.ExitCode, exitMeanings[ran.ExitCode]).With("exit_code", ran.ExitCode)
	}
	return nil
}

func (j *job) timedOut() error {
	ms := j.action.Timeout().Milliseconds()
	j.entry.meta["exit_reason"], j.entry.meta["timeout_ms"] = fixed("timeout"), number(ms)
	return nlp.Errorf(nlp.ErrTimeout, "the action was stopped after %d ms", ms).With("timeout_ms", ms)
}

// deliver sets the result, unless a decoy was among what was removed from it.
func (j *job) deliver(result *nlp.ActionResult, removed redact.Report) error {
	j.redacted.Add(removed)
	if name := j.scrubber.honeypotIn(removed); name != "" {
		return j.touched(name)
	}
	if j.who.partner != "" && result != nil {
		// Cut here, so that both sides' logs have the hash of the same result.
		result.Truncate(nlp.MaxMessageBytes - 128<<10)
	}
	j.response.Result = result
	return nil
}

func errNoSDK(handlers map[string]SDKHandler, name string) error {
	if len(handlers) == 0 {
		return nlp.Errorf(nlp.ErrUnknownActionType, "this provider serves no sdk_proxy actions")
	}
	return nlp.Errorf(nlp.ErrBackendNotConfigured, "there is no SDK handler for %.64q", name).With("providers", slices.Sorted(maps.Keys(handlers)))
}

func (j *job) callSDK(ctx context.Context, secret redact.Secret) error {
	a, redactor := &j.action, j.scrubber.output
	limited, cancel := context.WithTimeout(ctx, a.Timeout())
	defer cancel()
	data, err := contain(func() (json.RawMessage, error) {
		return j.p.cfg.SDKs[a.Provider](limited, SDKCall{
			Service: a.Service, Operation: a.Operation, Parameters: a.Parameters,
			SecretName: secret.Name, Credential: nlp.NewCredential(string(secret.Value)),
			AgentURI: j.who.AgentURI, InstanceID: j.who.InstanceID,
		})
	})
	switch {
	case errors.Is(err, errPanic):
		return &nlp.Error{Code: nlp.ErrInternal, Err: err}
	case err != nil && limited.Err() != nil && ctx.Err() == nil:
		return j.timedOut()
	case err != nil:
		// Only the redacted text goes on: the error itself may hold the secret.
		message, removed := redactor.String(err.Error())
		if err := j.deliver(nil, removed); err != nil {
			return err
		}
		return &nlp.Error{Code: nlp.ErrCommandFailed, Detail: cut(message, maxAuditText), Resolution: "Correct the service, operation or parameters."}
	case len(data) == 0:
		data = json.RawMessage("{}")
	}
	clean, removed, err := redactor.JSON(data)
	if err != nil {
		return &nlp.Error{Code: nlp.ErrSanitizationFailure, Err: err}
	}
	return j.deliver(&nlp.ActionResult{Data: clean}, removed)
}
