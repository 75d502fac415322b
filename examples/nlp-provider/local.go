package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"os"

	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/defense"
	"github.com/agentproto/agentproto/nlp/provider"
	"github.com/agentproto/agentproto/nlp/redact"
)

const (
	agentURI = "nl://localhost/agent/1.0.0"
	// readLimit is past what ParseSecrets accepts, which gives the error.
	readLimit = 32 << 20
)

// localFlags describe a provider in this process.
type localFlags struct {
	secrets, policy, user, dir string
	allow, env                 []string
	db                         dbFlags
}

func (f *localFlags) declare(flags *flag.FlagSet) {
	f.db.declare(flags)
	flags.StringVar(&f.secrets, "secrets", "", "the `file` of NAME=value lines that the agent may use")
	flags.StringVar(&f.user, "user", "", "run commands as this `user`, who should not be able to read the file; needs root")
	flags.StringVar(&f.dir, "dir", "", "run commands in this `directory`")
	flags.StringVar(&f.policy, "policy", "", "apply the deny rules and allowlist in this JSON `file`, as it is at each action")
	flags.Func("allow", "run only single commands whose start matches this `regexp`, such as 'gh pr list$'; may be repeated", func(s string) error {
		f.allow = append(f.allow, s)
		return nil
	})
	flags.Func("env", "give commands the variable `NAME`, or NAME=value; may be repeated", func(s string) error {
		f.env = append(f.env, s)
		return nil
	})
}

func (f *localFlags) given() bool {
	return f.secrets+f.policy+f.user+f.dir != "" || len(f.allow)+len(f.env) > 0 || f.db != dbFlags{}
}

// A localProvider serves one agent and, with -db, those of its earlier runs and
// its replicas.
type localProvider struct {
	*provider.Provider
	server     *nlp.Server
	credential nlp.Credential
	closeStore func()
}

func (p *localProvider) Close() error {
	defer p.closeStore()
	return p.Provider.Close()
}

func (f *localFlags) start(ctx context.Context, logger *slog.Logger) (*localProvider, error) {
	if f.secrets == "" {
		return nil, fmt.Errorf("%w: give -secrets FILE", errUsage)
	}
	if f.policy != "" && f.allow != nil {
		return nil, fmt.Errorf("%w: with -policy, put the allowlist in that file in place of -allow", errUsage)
	}
	secrets, err := readSecrets(f.secrets, logger)
	if err != nil {
		return nil, err
	}
	defer func() {
		for _, s := range secrets {
			clear(s.Value)
		}
	}()
	cfg := provider.Config{Exec: provider.ExecConfig{User: f.user, Dir: f.dir, Env: f.env}, Logger: logger}
	cfg.Defense.File = f.policy
	if f.allow != nil {
		cfg.Defense.Policy.Allow = []defense.AllowEntry{{
			ID: "allow", Patterns: f.allow, Description: "the commands given by -allow",
			// Otherwise a template action could name its output file after a command.
			AppliesTo: []nlp.ActionType{nlp.ActionExec, nlp.ActionInjectStdin, nlp.ActionInjectTempfile},
		}}
	}
	p, server := new(localProvider), nlp.ServerConfig{Logger: logger}
	if p.closeStore, err = f.db.apply(ctx, &cfg, &server); err != nil {
		return nil, err
	}
	if p.Provider, err = provider.New(cfg); err != nil {
		p.closeStore()
		return nil, err
	}
	if err := p.enroll(ctx, secrets, server); err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

func (p *localProvider) enroll(ctx context.Context, secrets []redact.Secret, server nlp.ServerConfig) error {
	admin := p.Admin("operator")
	if err := storeSecrets(ctx, admin, secrets); err != nil {
		return err
	}
	agent, err := admin.Enroll(ctx, agentURI, "*")
	if err != nil {
		return err
	}
	p.credential = agent.Credential.Value
	server.Handler = p.Provider
	p.server, err = nlp.NewServer(server)
	return err
}

// readSecrets leaves out, with a warning, the values that are too short to
// redact: a .env file has settings such as DEBUG=1 among its secrets.
func readSecrets(path string, logger *slog.Logger) ([]redact.Secret, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, readLimit))
	defer clear(data)
	if err != nil {
		return nil, err
	}
	parsed, err := provider.ParseSecrets(data)
	if err != nil {
		return nil, fmt.Errorf("%q: %w", path, err)
	}
	var secrets []redact.Secret
	for _, s := range parsed {
		if errors.Is(redact.Check(s.Value), redact.ErrTooShort) {
			logger.Warn("left out: the value is too short to redact", "name", s.Name, "minimum_bytes", redact.MinLength)
			continue
		}
		secrets = append(secrets, s)
	}
	if len(secrets) == 0 {
		return nil, fmt.Errorf("%q holds no secret; write one NAME=value on each line", path)
	}
	return secrets, nil
}
