package provider

import (
	"context"
	"errors"
	"io"
	"maps"
	"path/filepath"
	"sync"
	"time"

	"github.com/agentproto/agentproto/internal/textfile"
	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/redact"
)

// maxTemplateBytes bounds a file of ExecConfig.TemplateDir.
const maxTemplateBytes = 1 << 20

// maxRenderedBytes bounds the file of one template action.
const maxRenderedBytes = 16 << 20

// readTemplate returns a file of the template directory. Neither .. nor a link
// leads out of it.
func (p *Provider) readTemplate(name string) (string, error) {
	if p.templates == nil {
		return "", nlp.Errorf(nlp.ErrForbidden, "this provider reads no template files; send template_content")
	}
	if dir, err := filepath.Abs(p.cfg.Exec.TemplateDir); err == nil && filepath.IsAbs(name) {
		if inside, err := filepath.Rel(dir, name); err == nil {
			name = inside
		}
	}
	data, err := p.readRegularFile(name)
	if err != nil {
		return "", &nlp.Error{Code: nlp.ErrMalformed, Detail: "template_path names no file in the provider's template directory", Err: err}
	}
	if len(data) > maxTemplateBytes {
		return "", nlp.Errorf(nlp.ErrTooLarge, "the template file is larger than 1 MiB")
	}
	if data, err = textfile.Decode(data); err != nil {
		return "", nlp.Errorf(nlp.ErrMalformed, "the template file: %v", err)
	}
	return string(data), nil
}

func (p *Provider) readRegularFile(name string) ([]byte, error) {
	// Opening a named pipe would block.
	if info, err := p.templates.Stat(name); err != nil || !info.Mode().IsRegular() {
		return nil, errors.Join(err, errors.New("not a regular file"))
	}
	file, err := p.templates.Open(name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(file, maxTemplateBytes+1))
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
	j.p.renderers.add(j.who)
	j.began, j.entry.meta["output_path"] = true, text(path)
	j.response.Result = &nlp.ActionResult{OutputPath: path, ResolvedCount: count, Permissions: "0600"}
	return nil
}

// renderers are the agents that have rendered files here.
type renderers struct {
	mu      sync.Mutex
	byID    map[string]*principal
	checked time.Time
}

func (r *renderers) add(who *principal) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.byID == nil {
		r.byID = map[string]*principal{}
	}
	r.byID[who.InstanceID] = who
}

func (r *renderers) remove(instanceID string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.byID, instanceID)
}

// due returns the agents once in each followInterval, and otherwise none.
func (r *renderers) due(now time.Time) map[string]*principal {
	r.mu.Lock()
	defer r.mu.Unlock()
	if now.Sub(r.checked).Abs() < followInterval {
		return nil
	}
	r.checked = now
	return maps.Clone(r.byID)
}

func (p *Provider) removeFiles(instanceID string) {
	p.renderers.remove(instanceID)
	p.runner.RemoveFiles(instanceID)
}

// removeLapsedFiles removes the files of the agents that have expired, or that
// another replica has stopped. A partner's agent expires with the agreement.
func (p *Provider) removeLapsedFiles(ctx context.Context) {
	now := p.cfg.Now()
	for id, who := range p.renderers.due(now) {
		ends := who.ExpiresAt
		if who.partner != "" {
			ends = p.partners[who.partner].agreement.Until
		}
		if _, err := p.lapsed(ctx, who.standing()); !now.Before(ends.Time) || err != nil && !errors.Is(err, nlp.ErrUnavailable) {
			p.removeFiles(id)
		}
	}
}
