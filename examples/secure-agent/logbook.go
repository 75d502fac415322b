package main

import (
	"crypto/rand"
	"crypto/subtle"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"sync"
)

// An entry is one line of the logbook.
type entry struct {
	Room    string  `json:"room"`
	Celsius float64 `json:"celsius"`
}

// A logbook stands for an outside API. It needs a bearer token, and is careless
// enough to repeat it.
type logbook struct {
	token string

	mu      sync.Mutex
	entries []entry
}

func newLogbook() *logbook { return &logbook{token: rand.Text()} }

func (l *logbook) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if subtle.ConstantTimeCompare([]byte(r.Header.Get("Authorization")), []byte("Bearer "+l.token)) != 1 {
		http.Error(w, "wrong token", http.StatusUnauthorized)
		return
	}
	var e entry
	if err := json.NewDecoder(http.MaxBytesReader(w, r.Body, 4096)).Decode(&e); err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.entries = append(l.entries, e)
	fmt.Fprintf(w, "entry %d filed with token %s", len(l.entries), l.token)
}

func (l *logbook) filed() []entry {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.entries)
}
