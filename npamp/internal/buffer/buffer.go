// Package buffer provides byte queues made of pooled chunks, so that traffic
// allocates nothing and an idle queue holds no memory.
package buffer

import "sync"

// Sizes of pooled chunks. The larger two leave room for the headers of frames
// whose bodies are powers of two.
const (
	Small  = 4 << 10
	Medium = 33 << 10
	Large  = 130 << 10
)

var (
	sizes = [...]int{Small, Medium, Large}
	pools [len(sizes)]sync.Pool
)

// A Chunk is a buffer that its holder must not grow past its capacity.
type Chunk struct {
	B    []byte
	next *Chunk
}

// Get returns an empty Chunk with room for n bytes.
func Get(n int) *Chunk {
	for i, size := range sizes {
		if n > size {
			continue
		}
		if c, ok := pools[i].Get().(*Chunk); ok {
			return c
		}
		n = size
		break
	}
	return &Chunk{B: make([]byte, 0, n)}
}

// Release ends the use of c.
func (c *Chunk) Release() {
	for i, size := range sizes {
		if cap(c.B) == size {
			*c = Chunk{B: c.B[:0]}
			pools[i].Put(c)
			return
		}
	}
}

// A Queue is a FIFO of bytes, drained either by Read or by Pop. The zero value
// is empty.
type Queue struct {
	head, tail *Chunk
	read       int // bytes of head that Read has taken
	size       int
}

// Len returns the number of bytes queued.
func (q *Queue) Len() int { return q.size }

// Room returns the last chunk's bytes with capacity for n more. Append to them,
// and pass the result to Commit.
func (q *Queue) Room(n int) []byte {
	if q.tail == nil || cap(q.tail.B)-len(q.tail.B) < n {
		c := Get(max(n, min(2*q.size, Large))) // a growing queue takes larger chunks
		q.link(c, c)
	}
	return q.tail.B
}

// Commit queues what was appended to the result of Room.
func (q *Queue) Commit(b []byte) {
	q.size += len(b) - len(q.tail.B)
	q.tail.B = b
}

func (q *Queue) link(first, last *Chunk) {
	if q.tail == nil {
		q.head = first
	} else {
		q.tail.next = first
	}
	q.tail = last
}

// Write queues a copy of p.
func (q *Queue) Write(p []byte) {
	for len(p) > 0 {
		if q.tail == nil || len(q.tail.B) == cap(q.tail.B) {
			q.Room(min(len(p), Large))
		}
		b := q.tail.B
		n := min(len(p), cap(b)-len(b))
		q.Commit(append(b, p[:n]...))
		p = p[n:]
	}
}

// Read moves bytes into p, and returns how many.
func (q *Queue) Read(p []byte) (n int) {
	for n < len(p) && q.head != nil {
		m := copy(p[n:], q.head.B[q.read:])
		n, q.read, q.size = n+m, q.read+m, q.size-m
		if q.read == len(q.head.B) {
			q.Pop().Release()
		}
	}
	return n
}

// Pop removes the first chunk of a queue that is not empty.
func (q *Queue) Pop() *Chunk {
	c := q.head
	if q.head = c.next; q.head == nil {
		q.tail = nil
	}
	q.size -= len(c.B) - q.read
	q.read = 0
	return c
}

// Move empties from, which Read has not touched, onto the end of q.
func (q *Queue) Move(from *Queue) {
	if from.size > Medium {
		q.link(from.head, from.tail)
		q.size += from.size
		*from = Queue{}
	}
	// Copying a little keeps a run of nearly empty chunks from building up.
	for from.head != nil {
		c := from.Pop()
		q.Write(c.B)
		c.Release()
	}
}

// Reset discards everything.
func (q *Queue) Reset() {
	for q.head != nil {
		q.Pop().Release()
	}
}
