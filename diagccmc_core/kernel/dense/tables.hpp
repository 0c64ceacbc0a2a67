// Tables of columns, through which a row of a tensor becomes a matrix and a matrix a row.
#pragma once

#include <bit>
#include <cstring>
#include <memory>
#include <mutex>
#include <unordered_map>

#include "../common/memory.hpp"
#include "gemm.hpp"
#include "unfolding.hpp"

namespace diagccmc::dense {

// to = factor × from, or to += that.
template <bool adds, class Real>
void add_matrix(const Real* __restrict from, int64_t from_stride, Real factor, int64_t height,
                int64_t width, Real* __restrict to, int64_t to_stride) {
    if (width == from_stride && width == to_stride) width *= height, height = 1;
    for (int64_t i = 0; i < height; ++i, from += from_stride, to += to_stride)
        for (int64_t j = 0; j < width; ++j)
            to[j] = adds ? to[j] + factor * from[j] : factor * from[j];
}

// The same for one short line. Its last register is masked, or overlaps the one before.
template <bool adds, class Real>
void add_run(const Real* __restrict from, Real factor, int64_t size, Real* __restrict to) {
    using L = Lanes<Real>;
    if constexpr (has_masks) {
        for (int64_t j = 0; j < size; j += L::count) {
            const Range some{0, std::min(size - j, L::count)};
            L given{}, old{};
            given.take(from + j, some);
            if (adds) old.take(to + j, some);
            L{adds ? old.values + factor * given.values : factor * given.values}.put(to + j, some);
        }
        return;
    }
    if (size < L::count) {
        for (int64_t j = 0; j < size; ++j)
            to[j] = adds ? to[j] + factor * from[j] : factor * from[j];
        return;
    }
    const auto sum = [&](int64_t j) {
        return L{adds ? L::at(to + j).values + factor * L::at(from + j).values
                      : factor * L::at(from + j).values};
    };
    const L last = sum(size - L::count);
    for (int64_t j = 0; j + L::count < size; j += L::count) sum(j).put(to + j);
    last.put(to + size - L::count);
}

// Eight plain loads into one vector: gather instructions are slower on many processors.
template <class Real>
void gather_line(const Real* __restrict source, int sign, const Entry* __restrict line,
                 int64_t size, Real* __restrict out) {
    typedef Real Values __attribute__((vector_size(8 * sizeof(Real))));
    typedef Id Bits __attribute__((vector_size(8 * sizeof(Id))));
    const auto eight = [&](int64_t first) {
        const auto at = [&](int k) { return source[line[first + k].place()]; };
        Values values = {at(0), at(1), at(2), at(3), at(4), at(5), at(6), at(7)};
        Bits bits;
        std::memcpy(&bits, line + first, sizeof bits);
        values *=
            Real(sign) * __builtin_convertvector(bits << (id_bits + 1) >> (id_bits + 1), Values);
        std::memcpy(out + first, &values, sizeof values);
    };
    for (int64_t first = 0; first + 8 <= size; first += 8) eight(first);
    for (int64_t j = size & ~7; j < size; ++j)
        out[j] = Real(sign * line[j].sign()) * source[line[j].position()];
}

// It has an entry for each place in the matrix, or only for each run of neighbours if those are
// long.
class Table {
public:
    Table(const Unfolding& tensor, Span firsts, Span seconds, bool flipped, bool second_major)
        : height((second_major ? seconds : firsts).range.size),
          width((second_major ? firsts : seconds).range.size),
          owned_(new Entry[size()]),
          entries_(owned_.get()) {
        tensor.columns(firsts, seconds, flipped, second_major, entries_);
        int64_t breaks = height;
        for (int64_t k = 1; k < size(); ++k) breaks += !continues(k);
        if (breaks * shortest_runs <= size()) list_runs();
        // Zeros that were all added to one place would wait for each other.
        const int64_t columns =
            tensor.layout.particles.size(tensor.charge(firsts.charge, seconds.charge));
        const Id places = std::bit_floor(
            uint64_t(std::clamp<int64_t>(std::min(columns, tensor.held().size), 1, 64)));
        for (int64_t k = 0, end = room() * !has_runs(); k < end; ++k)
            entries_[k].bits = entries_[k].bits ? entries_[k].bits : (k & (places - 1)) << 2;
    }

    // Its entries, to memory that outlives it.
    void move_to(Entry* place) {
        entries_ = std::copy_n(entries_, size(), place) - size(), owned_.reset();
    }

    int64_t size() const { return height * width; }
    bool has_runs() const { return !entries_; }
    // Whether a gather takes no longer than a copy.
    bool is_plain() const { return has_runs() && std::ssize(runs_) * 96 < size(); }
    int64_t room() const {
        return has_runs() ? runs_.size() * sizeof(Run) / sizeof(Entry) : size();
    }

    template <class Real>
    void gather(const Real* tensor, Row row, Real* matrix, int64_t stride) const {
        const Real* source = tensor + row.offset;
        if (!row.sign)
            for (int64_t i = 0; i < height; ++i) std::fill_n(matrix + i * stride, width, Real(0));
        else if (has_runs())
            for (const auto& [i, j, size, first] : runs_)
                if (first.sign())
                    add_run<false, Real>(source + first.position(), row.sign * first.sign(), size,
                                         matrix + i * stride + j);
                else  // such a run may be longer than the row
                    std::fill_n(matrix + i * stride + j, size, Real(0));
        else if (width == stride)
            gather_line(source, row.sign, entries_, size(), matrix);
        else
            for (int64_t i = 0; i < height; ++i)
                gather_line(source, row.sign, &entries_[i * width], width, matrix + i * stride);
    }

    template <class Real>
    void scatter(const Real* __restrict matrix, int sign, Real* __restrict row) const {
        for (const auto& [i, j, size, first] : runs_)
            if (first.sign())
                add_run<true, Real>(matrix + i * width + j, sign * first.sign(), size,
                                    row + first.position());
        constexpr int64_t block = 256;
        for (int64_t first = 0; first < size() && !has_runs(); first += block) {
            const int64_t count = std::min(block, size() - first);
            const Entry* entries = &entries_[first];
            Real values[block];
            for (int64_t j = 0; j < count; ++j)
                values[j] = matrix[first + j] * Real(sign * entries[j].sign());
#pragma GCC unroll 8
            for (int64_t j = 0; j < count; ++j) row[entries[j].place()] += values[j];
        }
    }

    const int64_t height, width;

private:
    struct Run {
        Id line, column, size;
        Entry first;
    };
    static constexpr int64_t shortest_runs = has_masks ? 5 : 12;  // on average

    bool continues(int64_t k) const {
        return entries_[k].bits == entries_[k - 1].bits + 4 * (entries_[k - 1].bits != 0);
    }

    void list_runs() {
        for (Id i = 0; i < height; ++i)
            for (Id j = 0, end = 0; j < width; j = end) {
                while (++end < width && continues(i * width + end)) continue;
                runs_.push_back({i, j, end - j, entries_[i * width + j]});
            }
        runs_.shrink_to_fit(), owned_.reset(), entries_ = nullptr;
    }

    std::unique_ptr<Entry[]> owned_;
    Entry* entries_;
    std::vector<Run> runs_;
};

// With few holes a table serves few rows, and takes longer to make than to use. So they are kept,
// as far as `room` entries go.
class TableStore {
public:
    explicit TableStore(int64_t room) : room_(room) {}

    std::shared_ptr<const Table> get(const Unfolding& tensor, Span firsts, Span seconds,
                                     bool flipped, bool second_major) {
        const auto name = tensor.table_name(firsts, seconds, flipped, second_major);
        std::unique_lock lock(mutex_);
        if (const auto found = tables_.find(name); found != tables_.end()) return found->second;
        lock.unlock();
        auto table = std::make_shared<Table>(tensor, firsts, seconds, flipped, second_major);
        lock.lock();
        if (table->room() + overhead > room_ || tables_.contains(name)) return table;
        if (!table->has_runs()) table->move_to(place_for(table->size()));
        room_ -= table->room() + overhead;
        return tables_[name] = table;
    }

private:
    // Tables lie together in huge pages, of which a small job needs none.
    Entry* place_for(int64_t size) {
        if (chunks_.empty() || filled_ + size > std::ssize(chunks_.back())) {
            const int64_t usual =
                (chunks_.size() < 8 ? huge_page / 8 : 8 * huge_page) / sizeof(Entry);
            chunks_.emplace_back(std::max(size, std::min(usual, room_))), filled_ = 0;
        }
        return chunks_.back().data() + std::exchange(filled_, filled_ + size);
    }

    struct Hash {
        size_t operator()(const Unfolding::TableName& name) const {
            return std::accumulate(
                name.begin(), name.end(), size_t(0),
                [](size_t hash, int64_t word) { return (hash + word) * 0x9e3779b97f4a7c15; });
        }
    };
    static constexpr int64_t overhead = 56;  // of a table, in entries
    std::mutex mutex_;
    std::unordered_map<Unfolding::TableName, std::shared_ptr<const Table>, Hash> tables_;
    std::vector<RawTable<Entry>> chunks_;
    int64_t room_, filled_ = 0;
};

// The tables of one task. All that are asked for between two calls of `clear` share `seconds`.
class TaskTables {
public:
    explicit TaskTables(TableStore& store) : store_(&store) {}

    void clear() { tables_.clear(); }

    const Table& get(const Unfolding& tensor, Span firsts, Span seconds, bool flipped,
                     bool second_major) {
        const int key = 2 * firsts.charge + flipped;
        for (auto known = tables_.rbegin(); known != tables_.rend(); ++known)
            if (known->first == key) return *known->second;
        return *tables_
                    .emplace_back(key, store_->get(tensor, firsts, seconds, flipped, second_major))
                    .second;
    }

private:
    TableStore* store_;
    std::vector<std::pair<int, std::shared_ptr<const Table>>> tables_;
};

}  // namespace diagccmc::dense
