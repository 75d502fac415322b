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

// maxRenderedBytes bounds the file of one template action.
const maxRenderedBytes = 16 << 20

func (j *job) runCommand(ctx context.Context, values []redact.Secret) error {
	c := runner.Command{Script: j.plan.script, Timeout: j.action.Timeout(), Redactor: j.scrubber.output}
	for _, s := range j.plan.slots {
		c.Values = append(c.Values, runner.Value{Data: values[s.ref].Value, AsFile: s.asFile})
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
		return nlp.Errorf(nlp.ErrCommandFailed, "the command exited with status %d", ran.ExitCode).With("exit_code", ran.ExitCode)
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

func (j *job) render(values []redact.Secret) error {
	j.began = false
	piece := func(i int) []byte { return values[j.plan.slots[i].ref].Value }
	size, count := 0, 0
	for _, part := range j.plan.parts {
		if size += len(part.Text); part.IsSlot {
			size, count = size+len(piece(part.Slot)), count+1
		}
		if size > maxRenderedBytes {
			return nlp.Errorf(nlp.ErrTooLarge, "the rendered file would be larger than 16 MiB")
		}
	}
	content := make([]byte, 0, size) // sized once, so that append leaves no stray copy
	defer clear(content[:size])
	for _, part := range j.plan.parts {
		if content = append(content, part.Text...); part.IsSlot {
			content = append(content, piece(part.Slot)...)
		}
	}
	if err := j.p.watch.keep(values); err != nil {
		return err
	}
	path, err := j.p.runner.WriteFile(j.who.InstanceID, j.action.OutputPath, content)
	if err != nil {
		return err
	}
	j.began, j.entry.meta["output_path"] = true, text(path)
	j.response.Result = &nlp.ActionResult{OutputPath: path, ResolvedCount: count, Permissions: "0600"}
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
			SecretName: secret.Name, Credential: nlp.NewCredential(string(secret.Value)), AgentURI: j.who.AgentURI,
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
