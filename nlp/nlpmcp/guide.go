package nlpmcp

import (
	"context"

	"github.com/modelcontextprotocol/go-sdk/mcp"
)

// instructions is what a client puts before its model on connecting.
const instructions = `Use these tools for any command that needs a password, token or key. ` +
	`Call nl_list_secrets for the names, then write {{nl:NAME}} in the command given to nl_execute_action. ` +
	`You never need a secret's value and cannot get it: where one would show, the output has [NL-REDACTED:NAME].`

const guideURI = "nl-provider://docs/usage"

const guide = `# Using secrets without seeing them

` + instructions + `

## Placeholders

- {{nl:NAME}}, {{nl:category/NAME}} or {{nl:project/environment/NAME}} names a secret.
- Add @previous or a form such as @v3 for an older version.
- Write {{{{nl: where you need the text {{nl: itself.

## Choosing an action

- exec runs a shell command. A value on a command line is visible to other processes.
- inject_stdin pipes the secret to the command: prefer it where the program can read standard input.
- inject_tempfile gives the command the path of a short-lived file that holds the secret.
- template writes a configuration file.
- dry_run checks an action without running it.

## Refusals

Do not print, encode or copy a secret, list the environment, or read a file of keys: a provider
may block such a command and count it against you. Each refusal has a code, and a resolution
that says what to do instead. After NL-EX02 or NL-EX03, check whether the action took effect
before you repeat it.
`

// addGuide offers the usage guide of chapter 04 §9.4. Reading it asks nothing of the provider.
func addGuide(server *mcp.Server) {
	resource := &mcp.Resource{URI: guideURI, Name: "usage", Description: "How to use secrets through the nl_ tools.", MIMEType: "text/markdown"}
	server.AddResource(resource, func(context.Context, *mcp.ReadResourceRequest) (*mcp.ReadResourceResult, error) {
		return &mcp.ReadResourceResult{Contents: []*mcp.ResourceContents{{URI: guideURI, MIMEType: resource.MIMEType, Text: guide}}}, nil
	})
}
