package nlpmcp

import (
	"cmp"
	"errors"
	"maps"

	"github.com/go-json-experiment/json"

	"github.com/agentproto/agentproto/internal/strictjson"
	"github.com/agentproto/agentproto/nlp"
)

// decode reads a tool's arguments. One that the tool does not have is an error:
// with dry_run misspelt and ignored, the command would run.
func decode[T any](arguments []byte, into *T) error {
	err := strictjson.UnmarshalKnown(arguments, into)
	if err == nil {
		return nil
	}
	if e, ok := errors.AsType[*nlp.Error](err); ok {
		return e
	}
	refusal := invalid("the arguments must be one JSON object, with no name repeated")
	if e, ok := errors.AsType[*json.SemanticError](err); ok && e.JSONPointer != "" {
		refusal = invalid("the argument %.64q has the wrong type", e.JSONPointer[1:])
		if errors.Is(err, strictjson.ErrUnknownName) {
			refusal = invalid("there is no argument %.64q", e.JSONPointer[1:])
		}
	}
	return refusal
}

func invalid(format string, args ...any) *nlp.Error {
	e := nlp.Errorf(nlp.ErrMalformed, format, args...)
	e.Resolution = "Call the tool again with arguments that fit its input schema."
	return e
}

// asPayload is for a tool whose arguments are the payload itself.
func asPayload[T any, P interface {
	*T
	nlp.Payload
}](arguments []byte) (nlp.Payload, error) {
	p := new(T)
	return P(p), decode(arguments, p)
}

// executeRequest takes the union of the two schemas of §2.8, and the fields of
// chapter 02 §6.2.3 that they lack.
func executeRequest(arguments []byte) (nlp.Payload, error) {
	var a struct {
		nlp.Action
		ActionType nlp.ActionType    `json:"action_type"`
		Scope      map[string]string `json:"scope"`
		TokenID    string            `json:"delegation_token_id"`
		BindingKey nlp.Credential    `json:"token_binding_key"`
	}
	if err := decode(arguments, &a); err != nil {
		return nil, err
	}
	if a.ActionType == "" || a.Type != "" && a.Type != a.ActionType {
		return nil, invalid("action_type is required, and is the only way to give the type")
	}
	a.Type = a.ActionType
	for name, value := range a.Scope {
		if other, ok := a.Context[name]; ok && other != value {
			return nil, invalid("scope and context disagree on %.32q", name)
		}
	}
	if a.Scope != nil {
		maps.Copy(a.Scope, a.Context)
		a.Context = a.Scope
	}
	// §2.8 has one argument, template, for what chapter 02 calls by three names.
	text := cmp.Or(a.Template, a.Command, a.TemplateContent)
	for _, given := range []string{a.Command, a.TemplateContent} {
		if given != "" && given != text {
			return nil, invalid("give only one of template, command and template_content")
		}
	}
	a.Template, a.Command, a.TemplateContent = "", "", ""
	switch a.Type {
	case nlp.ActionExec:
		a.Template = text
	case nlp.ActionTemplate:
		a.TemplateContent = text
	case nlp.ActionInjectStdin, nlp.ActionInjectTempfile:
		a.Command = text
	}
	return &nlp.ActionRequest{Action: a.Action, DelegationTokenID: a.TokenID, BindingKey: a.BindingKey}, nil
}

func listRequest(arguments []byte) (nlp.Payload, error) {
	var a struct {
		Scope nlp.SecretQuery `json:"scope"`
	}
	return &a.Scope, decode(arguments, &a)
}

func delegationRequest(arguments []byte) (nlp.Payload, error) {
	var a struct {
		nlp.DelegationRequest
		Key nlp.Credential `json:"token_binding_key"`
	}
	err := decode(arguments, &a)
	a.BindingKey = a.Key
	return &a.DelegationRequest, err
}
