// A hash table in which contributions to the same excitor meet and cancel.
#pragma once

#include <cstdlib>
#include <memory>
#include <span>
#if defined(__linux__)
#include <sys/mman.h>
#endif

#include "key.hpp"

namespace diagccmc {

template <int W>
struct Contribution {
    Key<W> key;
    double value;
};

template <int W>
class Accumulator {
public:
    size_t size() const { return size_; }

    // Empties the table. Its layout then depends on `expected` alone, as an exact resume needs.
    void reset(size_t expected) {
        if (size_) std::fill_n(entries_.get(), capacity_, Contribution<W>{});
        size_ = 0;
        capacity_ = 64 + 2 * expected;
        if (capacity_ > allocated_) {
            entries_.reset();
            allocate(capacity_ + capacity_ / 4);
        }
    }

    void add(std::span<const Contribution<W>> contributions) {
        constexpr size_t batch = 32;  // cache misses in flight
        for (size_t first = 0; first < contributions.size(); first += batch) {
            if (4 * (size_ + batch) > 3 * capacity_) grow();
            const size_t n = std::min(batch, contributions.size() - first);
            size_t homes[batch];
            for (size_t k = 0; k < n; ++k) {
                homes[k] = home(contributions[first + k].key);
                __builtin_prefetch(&entries_[homes[k]], 1);
            }
            for (size_t k = 0; k < n; ++k) add_at(homes[k], contributions[first + k]);
        }
    }

    // Hands every sum to `visit`, a batch at a time, and leaves the table empty.
    template <class Visit>
    void drain(Visit&& visit) {
        constexpr size_t batch = 512;
        Contribution<W> found[batch];
        for (size_t first = 0; first < capacity_; first += batch) {
            size_t n = 0;
            for (size_t at = first; at < std::min(first + batch, capacity_); ++at) {
                found[n] = entries_[at];
                n += entries_[at].value != 0;
                entries_[at] = {};
            }
            visit(std::span(found, n));
        }
        size_ = 0;
    }

private:
    struct Free {
        void operator()(void* memory) const { std::free(memory); }
    };
    using Entries = std::unique_ptr<Contribution<W>[], Free>;

    size_t home(const Key<W>& key) const { return scale(key.hash(), capacity_); }

    void add_at(size_t at, const Contribution<W>& contribution) {
        while (entries_[at].key.any() & !(entries_[at].key == contribution.key))
            at = at + 1 < capacity_ ? at + 1 : 0;
        size_ += !entries_[at].key.any();
        entries_[at].key = contribution.key;
        entries_[at].value += contribution.value;
    }

    void grow() {
        const Entries old = std::move(entries_);
        const size_t old_capacity = capacity_;
        allocate(capacity_ *= 2);
        size_ = 0;
        for (size_t at = 0; at < old_capacity; ++at)
            if (old[at].key.any()) add_at(home(old[at].key), old[at]);
    }

    void allocate(size_t n) {
        allocated_ = 0;
        entries_.reset(static_cast<Contribution<W>*>(std::calloc(n, sizeof(Contribution<W>))));
        if (!entries_) throw std::bad_alloc();
        allocated_ = n;
#if defined(MADV_HUGEPAGE)
        // Access is random, so with small pages most of it would miss the TLB.
        const uintptr_t first = reinterpret_cast<uintptr_t>(entries_.get()) & ~uintptr_t{0xfff};
        if (n > 1 << 17)
            madvise(reinterpret_cast<void*>(first), n * sizeof(Contribution<W>), MADV_HUGEPAGE);
#endif
    }

    Entries entries_;
    size_t capacity_ = 0, allocated_ = 0, size_ = 0;
};

}  // namespace diagccmc
