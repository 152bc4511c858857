package logbuffer

// A line is one call of Write.
type line struct {
	text  []byte
	audit bool
	// number is the line's position among all the lines that were added.
	number uint64
}

// A queue holds lines in order, within a limit on their bytes. It is not safe for concurrent use.
type queue struct {
	limit int
	// The two kinds are kept apart, so that the oldest of either can be dropped without a search.
	ordinary []line
	audit    []line
	size     int
	added    uint64
}

// push adds a line, and returns what it had to drop for the sake of the limit.
// Ordinary lines go first, oldest first, and the new line may be one of them.
func (q *queue) push(l line) (dropped Dropped) {
	if len(l.text) > q.limit {
		// No room could be made for it, so the other lines stay.
		dropped.count(l)
		return dropped
	}
	q.added++
	l.number = q.added
	q.size += len(l.text)
	if l.audit {
		q.audit = append(q.audit, l)
	} else {
		q.ordinary = append(q.ordinary, l)
	}

	for q.size > q.limit && len(q.ordinary) > 0 {
		dropped.count(q.removeFirst(&q.ordinary))
	}
	for q.size > q.limit {
		dropped.count(q.removeFirst(&q.audit))
	}
	return dropped
}

func (q *queue) empty() bool { return len(q.ordinary) == 0 && len(q.audit) == 0 }

// pop removes the oldest line. The queue must not be empty.
func (q *queue) pop() line {
	if len(q.audit) == 0 {
		return q.removeFirst(&q.ordinary)
	}
	if len(q.ordinary) == 0 || q.audit[0].number < q.ordinary[0].number {
		return q.removeFirst(&q.audit)
	}
	return q.removeFirst(&q.ordinary)
}

// removeFirst takes the first line from one of the queue's two lists, and leaves its memory to the garbage collector.
func (q *queue) removeFirst(lines *[]line) line {
	first := (*lines)[0]
	(*lines)[0] = line{}
	*lines = (*lines)[1:]
	if len(*lines) == 0 {
		*lines = nil
	}
	q.size -= len(first.text)
	return first
}
