package nlp

import "sync"

// load counts the requests under way.
type load struct {
	mu       sync.Mutex
	all      int
	byCaller map[string]int
}

// enter counts a request if both limits have room for it.
func (l *load) enter(caller string, most, mostPerCaller int) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.all >= most || l.byCaller[caller] >= mostPerCaller {
		return false
	}
	if l.byCaller == nil {
		l.byCaller = make(map[string]int)
	}
	l.all++
	l.byCaller[caller]++
	return true
}

func (l *load) leave(caller string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.all--
	if l.byCaller[caller]--; l.byCaller[caller] == 0 {
		delete(l.byCaller, caller)
	}
}

func (l *load) total() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.all
}
