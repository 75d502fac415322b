package paptest

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// FloodShare is the ConcurrentPerClient that a flooded handler must have.
const FloodShare = 8

// ClientKey tells a flood from a good client, which on loopback share an address.
func ClientKey(r *http.Request) string { return r.Header.Get("X-Client") }

// A Flood is a bounded crowd of bad peers for one plain loopback server, whose
// handler counts clients by ClientKey.
type Flood struct {
	Server *httptest.Server
	// Head is a request up to its last header line. Stall follows it and then
	// silence; Garbage follows it and must be refused.
	Head, Stall, Garbage string
	// Good must be served while the crowd holds its connections.
	Good func()
}

// SlowPost returns a Flood of bodies that never end, or that make no sense.
func SlowPost(s *httptest.Server, path, mediaType string, good func()) Flood {
	return Flood{
		Server: s, Good: good, Head: "POST " + path + " HTTP/1.1\r\nHost: a\r\nContent-Type: " + mediaType + "\r\n",
		Stall: "Content-Length: 1000\r\n\r\n{", Garbage: "Content-Length: 3\r\n\r\n\x00{]",
	}
}

// Run floods three times. Stalled peers past their share must be refused at
// once, and goroutines and memory must return to where they were.
func (f Flood) Run(t *testing.T) {
	f.Good()
	goroutines, heap := runtime.NumGoroutine(), liveHeap()
	for round := range 3 {
		f.round(t, round)
		// Not require.Eventually, whose own goroutine would count.
		for deadline := time.Now().Add(time.Minute); runtime.NumGoroutine() > goroutines+4; time.Sleep(10 * time.Millisecond) {
			require.True(t, time.Now().Before(deadline), "%d goroutines, from %d", runtime.NumGoroutine(), goroutines)
		}
	}
	require.Less(t, liveHeap(), heap+2<<20)
}

func (f Flood) round(t *testing.T, round int) {
	const crowd = 40
	var conns []net.Conn
	var readers sync.WaitGroup
	defer func() {
		for _, c := range conns {
			c.Close()
		}
		readers.Wait()
	}()
	send := func(text string, answers chan<- string) {
		c, err := net.Dial("tcp", f.Server.Listener.Addr().String())
		require.NoError(t, err)
		conns = append(conns, c)
		_, err = io.WriteString(c, text)
		require.NoError(t, err)
		readers.Go(func() {
			if line, _ := bufio.NewReader(c).ReadString('\r'); len(line) > 12 {
				answers <- line[9:12]
			}
		})
	}
	await := func(answers <-chan string, n int, status string) {
		for timeout := time.After(time.Minute); n > 0; {
			select {
			case got := <-answers:
				if strings.HasPrefix(got, status) {
					n--
				}
			case <-timeout:
				require.FailNow(t, "too few refusals", "%d more of status %s were due", n, status)
			}
		}
	}
	stalled, garbled := make(chan string, 2*crowd), make(chan string, crowd)
	for i := range crowd {
		send(f.Head, stalled) // half open
		send(fmt.Sprintf("%sX-Client: slow%d\r\n%s", f.Head, round, f.Stall), stalled)
		send(fmt.Sprintf("%sX-Client: bad%d\r\n%s", f.Head, i, f.Garbage), garbled)
	}
	await(stalled, crowd-FloodShare, "503")
	await(garbled, crowd, "4")
	f.Good()
}

func liveHeap() uint64 {
	runtime.GC()
	runtime.GC() // the first leaves what pools hold
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return m.HeapAlloc
}
