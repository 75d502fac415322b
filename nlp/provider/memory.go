package provider

import (
	"bytes"
	"context"
	"maps"
	"path"
	"slices"
	"sync"
	"time"

	"github.com/agentproto/agentproto/internal/expiry"
	"github.com/agentproto/agentproto/internal/redacted"
	"github.com/agentproto/agentproto/nlp"
	"github.com/agentproto/agentproto/nlp/detect"
)

// The bounds of a MemoryStore.
const (
	maxMemoryRecords = 100_000
	maxMemoryLog     = 500_000
)

// A MemoryStore is a [Store] that lasts as long as its process. Each table holds
// 100,000 records and the audit log 500,000 entries; past that it returns
// [ErrFull]. [Admin.ArchiveAudit] makes room in the audit log.
type MemoryStore struct {
	hidden
	threatStore

	mu       sync.Mutex
	agents   map[string]AgentRecord
	grants   map[string]Grant
	grantIDs map[string][]string       // by agent URI
	versions map[string][]SecretRecord // by the name's last segment
	values   map[SecretID]*[]byte      // pointers, which fmt does not follow
	tokens   *expiry.Map[string, *DelegationRecord]
	counters *expiry.Map[string, *memoryCounter]
	leases   *expiry.Map[string, []*memoryCounter]
	marks    *expiry.Map[string, string]
	tasks    map[string]Task

	logMu sync.RWMutex
	audit []nlp.AuditEntry
}

// Aliases keep the embedded fields unexported.
type (
	hidden      = redacted.Value
	threatStore = detect.Store
)

var _ Store = (*MemoryStore)(nil)

// NewMemoryStore returns an empty store.
func NewMemoryStore() *MemoryStore {
	return &MemoryStore{
		agents:      map[string]AgentRecord{},
		grants:      map[string]Grant{},
		grantIDs:    map[string][]string{},
		versions:    map[string][]SecretRecord{},
		values:      map[SecretID]*[]byte{},
		tokens:      expiry.NewMap[string, *DelegationRecord](maxMemoryRecords),
		counters:    expiry.NewMap[string, *memoryCounter](maxMemoryRecords),
		leases:      expiry.NewMap[string, []*memoryCounter](maxMemoryRecords),
		marks:       expiry.NewMap[string, string](maxMemoryRecords),
		tasks:       map[string]Task{},
		threatStore: detect.NewMemoryStore(),
	}
}

// putBounded sets table[key], unless that would grow a full table.
func putBounded[K comparable, V any](table map[K]V, key K, value V) error {
	if _, ok := table[key]; !ok && len(table) >= maxMemoryRecords {
		return ErrFull
	}
	table[key] = value
	return nil
}

func find[V any](table map[string]V, key string) (V, error) {
	value, ok := table[key]
	if !ok {
		return value, ErrNotFound
	}
	return value, nil
}

// PutAgent implements [Store].
func (s *MemoryStore) PutAgent(_ context.Context, agent AgentRecord) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if agent.Revision != s.agents[agent.Identity.InstanceID].Revision+1 {
		return ErrConflict
	}
	return putBounded(s.agents, agent.Identity.InstanceID, agent)
}

// Agent implements [Store].
func (s *MemoryStore) Agent(_ context.Context, instanceID string) (AgentRecord, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return find(s.agents, instanceID)
}

// Agents implements [Store].
func (s *MemoryStore) Agents(_ context.Context, agentURI string) ([]AgentRecord, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var agents []AgentRecord
	for _, agent := range s.agents {
		if agentURI == "" || agent.Identity.AgentURI == agentURI {
			agents = append(agents, agent)
		}
	}
	return agents, nil
}

// AddGrant implements [Store].
func (s *MemoryStore) AddGrant(_ context.Context, grant Grant) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, ok := s.grants[grant.ID]; ok {
		return ErrConflict
	}
	if err := putBounded(s.grants, grant.ID, grant); err != nil {
		return err
	}
	s.grantIDs[grant.AgentURI] = append(s.grantIDs[grant.AgentURI], grant.ID)
	return nil
}

// Grant implements [Store].
func (s *MemoryStore) Grant(_ context.Context, id string) (Grant, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return find(s.grants, id)
}

// Grants implements [Store].
func (s *MemoryStore) Grants(_ context.Context, agentURI string) ([]Grant, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	ids := s.grantIDs[agentURI]
	if agentURI == "" {
		ids = slices.Collect(maps.Keys(s.grants))
	}
	var grants []Grant
	for _, id := range ids {
		if grant := s.grants[id]; !grant.Revoked {
			grants = append(grants, grant)
		}
	}
	return grants, nil
}

// RevokeGrant implements [Store].
func (s *MemoryStore) RevokeGrant(_ context.Context, id string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	grant, err := find(s.grants, id)
	if err == nil {
		grant.Revoked = true
		s.grants[id] = grant
	}
	return err
}

// AddSecret implements [Store].
func (s *MemoryStore) AddSecret(_ context.Context, version SecretRecord, value []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	base, highest := path.Base(version.Name), 0
	for _, v := range s.versions[base] {
		if v.Name == version.Name {
			highest = v.Version
		}
	}
	if version.Version != highest+1 {
		return ErrConflict
	}
	if err := putBounded(s.values, version.SecretID, new(bytes.Clone(value))); err != nil {
		return err
	}
	s.versions[base] = append(s.versions[base], version)
	return nil
}

// SecretVersions implements [Store].
func (s *MemoryStore) SecretVersions(_ context.Context, base string) ([]SecretRecord, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if base != "" {
		return slices.Clone(s.versions[base]), nil
	}
	return slices.Concat(slices.Collect(maps.Values(s.versions))...), nil
}

// SecretValues implements [Store].
func (s *MemoryStore) SecretValues(_ context.Context, ids []SecretID) ([][]byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	values := make([][]byte, len(ids))
	for i, id := range ids {
		if value := s.values[id]; value != nil {
			values[i] = bytes.Clone(*value)
		}
	}
	return values, nil
}

// RemoveSecret implements [Store].
func (s *MemoryStore) RemoveSecret(_ context.Context, id SecretID) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	versions := s.versions[path.Base(id.Name)]
	i := slices.IndexFunc(versions, func(v SecretRecord) bool { return v.SecretID == id })
	if i < 0 {
		return ErrNotFound
	}
	versions[i].Removed = true
	if value := s.values[id]; value != nil {
		clear(*value)
		delete(s.values, id)
	}
	return nil
}

// PutTask implements [Store].
func (s *MemoryStore) PutTask(_ context.Context, task Task) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return putBounded(s.tasks, task.ID, task)
}

// ClaimTasks implements [Store].
func (s *MemoryStore) ClaimTasks(_ context.Context, now, retryAt time.Time, limit int) ([]Task, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var due []Task
	for _, task := range s.tasks {
		if !task.Due.After(now) {
			due = append(due, task)
		}
	}
	slices.SortFunc(due, func(a, b Task) int { return a.Due.Compare(b.Due) })
	due = due[:min(len(due), max(limit, 0))]
	for i := range due {
		due[i].Due = retryAt
		s.tasks[due[i].ID] = due[i]
	}
	return due, nil
}

// DeleteTask implements [Store].
func (s *MemoryStore) DeleteTask(_ context.Context, id string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.tasks, id)
	return nil
}
