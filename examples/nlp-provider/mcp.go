package main

import (
	"context"
	"flag"
	"fmt"
	"log/slog"

	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/nlpmcp"
)

// mcpCommand offers a provider as MCP tools: its own, or one that serves elsewhere.
func mcpCommand(flags *flag.FlagSet, logger *slog.Logger) func(context.Context) error {
	var local localFlags
	var remote remoteFlags
	local.declare(flags)
	remote.declare(flags)
	return func(ctx context.Context) error {
		if err := noArguments(flags); err != nil {
			return err
		}
		if local.given() == remote.given() {
			return fmt.Errorf("%w: give -secrets FILE, or else -url or -socket for a provider that is serving", errUsage)
		}
		if remote.given() {
			transport, err := remote.connect(ctx)
			if err != nil {
				return err
			}
			return offerTools(ctx, transport, logger)
		}
		p, err := local.start(ctx, logger)
		if err != nil {
			return err
		}
		defer p.Close()
		return offerTools(ctx, nlp.Pipe(p.server, nlp.Peer{Credential: p.credential}), logger)
	}
}

func offerTools(ctx context.Context, transport nlp.Transport, logger *slog.Logger) error {
	client, err := nlp.NewClient(nlp.ClientConfig{Transport: transport, Logger: logger})
	if err != nil {
		return err
	}
	defer client.Close()
	// Run waits for the calls under way, so they must be ended first.
	defer context.AfterFunc(ctx, func() { _ = client.Close() })()
	tools, err := nlpmcp.NewServer(nlpmcp.Config{Client: client, Logger: logger})
	if err != nil {
		return err
	}
	if err := tools.Run(ctx, &mcp.StdioTransport{}); ctx.Err() == nil {
		return err
	}
	return nil
}
