# all_hops.py. The labels that one round adds are the changed nodes that the next round scans.

cdef extern from *:
    int lowest_bit "__builtin_ctzll"(uint64_t) noexcept


cdef struct Gain:
    int64_t best
    int parent
    int arc  # NONE until the node gains in this round


@cython.final
cdef class Rounds:
    """Each node's best value, and the nodes that have gained in this round."""

    cdef LabelTable labels
    cdef Gain* nodes
    cdef int* gained
    cdef int count

    def __cinit__(self, int size, int64_t worst):
        self.labels = LabelTable(size)
        self.nodes = <Gain*>resized(NULL, size * sizeof(Gain))
        self.gained = <int*>resized(NULL, size * sizeof(int))
        cdef int node
        for node in range(size):
            self.nodes[node].best, self.nodes[node].arc = worst, NONE

    def __dealloc__(self):
        PyMem_Free(self.nodes)
        PyMem_Free(self.gained)

    cdef inline void gain(self, int node, int64_t value, int parent, int arc) noexcept:
        if self.nodes[node].arc == NONE:
            self.gained[self.count] = node
            self.count += 1
        self.nodes[node].best, self.nodes[node].parent, self.nodes[node].arc = value, parent, arc

    cdef int close(self) except -1:
        """Turn the round's gains into labels, and return the first of them."""
        cdef int i, start = self.labels.count
        cdef Gain* gain
        for i in range(self.count):
            gain = self.nodes + self.gained[i]
            self.labels.add(self.gained[i], gain.parent, gain.arc, gain.best)
            gain.arc = NONE
        self.count = 0
        return start


def bellman_ford(graph, usable, str criterion, int source):
    cdef View view = View(graph, usable, (criterion,), source)
    cdef bint widest = view.bottleneck == 0
    cdef Rounds rounds = Rounds(view.size, -1 if widest else UNLIMITED)
    cdef LabelTable labels = rounds.labels
    cdef const int64_t* column = view.column[0]
    cdef int start = NONE, end = 0, label, node, arc
    cdef int64_t value, offer
    cdef Gain* gain

    rounds.nodes[source].best = UNLIMITED if widest else 0
    while start < end:
        for label in range(start, end):
            node = source if label == NONE else view.head[ints(labels.last)[label]]
            value = rounds.nodes[source].best if label == NONE else longs(labels.value)[label]
            for arc in range(view.offset[node], view.offset[node + 1]):
                if view.usable[arc]:
                    gain = rounds.nodes + view.head[arc]
                    offer = min(value, column[arc]) if widest else value + column[arc]
                    if (offer > gain.best if widest else offer < gain.best) or (offer == gain.best and arc < gain.arc):
                        rounds.gain(view.head[arc], offer, label, arc)
        start = rounds.close()
        end = labels.count
    return labels.arrays()


cdef struct Word:
    # 64 bits of a node's set of neighbors. Words with no bit set are not stored.
    uint64_t bits
    uint64_t initial  # before any link was retired
    int index
    int slot  # where its neighbors start in the list of widest arcs


cdef inline int count_bits(uint64_t x) noexcept:
    x -= (x >> 1) & 0x5555555555555555ULL
    x = (x & 0x3333333333333333ULL) + ((x >> 2) & 0x3333333333333333ULL)
    return (((x + (x >> 4)) & 0x0F0F0F0F0F0F0F0FULL) * 0x0101010101010101ULL) >> 56


@cython.final
cdef class Neighbors:
    """Each node's neighbors as a bitset, and the widest arc to each."""

    cdef Word* words
    cdef int* start
    cdef int* widest_arc

    def __cinit__(self, View view):
        self.words = <Word*>resized(NULL, (view.arcs + 1) * sizeof(Word))
        self.start = <int*>resized(NULL, (view.size + 1) * sizeof(int))
        self.widest_arc = <int*>resized(NULL, (view.arcs + 1) * sizeof(int))
        cdef const int64_t* bandwidth = view.column[0]
        cdef int node, arc, head, previous, words = 0, slots = 0
        cdef uint64_t bits = 0
        cdef Word* word = NULL
        for node in range(view.size):
            self.start[node], previous = words, NONE
            for arc in range(view.offset[node], view.offset[node + 1]):
                if not view.usable[arc]:
                    continue
                head = view.head[arc]
                if head == previous:
                    if bandwidth[arc] > bandwidth[self.widest_arc[slots - 1]]:
                        self.widest_arc[slots - 1] = arc
                    continue
                if head >> 6 != previous >> 6:
                    word, bits = self.words + words, 0
                    word.index, word.slot = head >> 6, slots
                    words += 1
                bits |= 1ULL << (head & 63)
                word.bits = word.initial = bits
                self.widest_arc[slots], previous = arc, head
                slots += 1
        self.start[view.size] = words

    def __dealloc__(self):
        PyMem_Free(self.words)
        PyMem_Free(self.start)
        PyMem_Free(self.widest_arc)


def improved_bellman_ford(graph, usable, int source):
    cdef View view = View(graph, usable, ("bandwidth",), source)
    cdef Neighbors neighbors = Neighbors(view)
    cdef Rounds rounds = Rounds(view.size, 0)
    cdef LabelTable labels = rounds.labels
    cdef Queue changed = Queue(3)  # (-bandwidth, node, label)
    cdef array.array flags = array.clone(LONGS, view.size // 64 + 1, False)
    cdef uint64_t* forward = <uint64_t*>longs(flags)
    cdef const int64_t* bandwidth = view.column[0]
    cdef int64_t* row
    cdef int64_t width, best
    cdef uint64_t candidates, bit
    cdef int node, label, neighbor, arc, i
    cdef Word* word

    rounds.nodes[source].best = UNLIMITED
    changed.reserve(view.size)
    row = changed.draft()
    row[0], row[1], row[2] = -UNLIMITED, source, NONE
    changed.push()
    while changed.waiting:
        memset(forward, 0xFF, (view.size // 64 + 1) * sizeof(uint64_t))
        while changed.waiting:
            row = changed.row(changed.pop())
            width, node, label = -row[0], row[1], row[2]
            for i in range(neighbors.start[node], neighbors.start[node + 1]):
                word = neighbors.words + i
                candidates = word.bits & forward[word.index]
                while candidates:
                    neighbor, bit = 64 * word.index + lowest_bit(candidates), candidates & -candidates
                    candidates ^= bit
                    arc = neighbors.widest_arc[word.slot + count_bits(word.initial & (bit - 1))]
                    best = rounds.nodes[neighbor].best
                    if min(width, bandwidth[arc]) > best:
                        best = min(width, bandwidth[arc])
                        rounds.gain(neighbor, best, label, arc)
                    forward[word.index] ^= bit * (best >= width)
                    word.bits ^= bit * (best >= bandwidth[arc])
        changed.count = 0
        i = rounds.close()
        for label in range(i, labels.count):
            row = changed.draft()
            row[0], row[1], row[2] = -longs(labels.value)[label], view.head[ints(labels.last)[label]], label
            changed.push()
    return labels.arrays()
