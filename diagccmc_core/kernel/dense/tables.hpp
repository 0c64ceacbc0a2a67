// Tables of columns, through which a row of a tensor becomes a matrix and a matrix a row.
#pragma once

#include <cstring>
#include <memory>
#include <mutex>
#include <unordered_map>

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

struct Table {
    const Entry* entries = nullptr;
    int64_t height = 0, width = 0;
    bool is_plain = false;  // each line is a long run of neighbours with one sign

    int64_t size() const { return height * width; }

    void look_for_runs() {
        is_plain = width >= 8;
        for (int64_t i = 0; i < height && is_plain; ++i)
            for (int64_t j = 1; j < width && is_plain; ++j)
                is_plain &= entries[i * width + j].bits == entries[i * width].bits + 4 * j;
    }

    template <class Real>
    void gather(const Real* tensor, Row row, Real* matrix, int64_t stride) const {
        const Real* source = tensor + row.offset;
        if (width == stride && row.sign && !is_plain)
            return gather_line(source, row.sign, entries, size(), matrix);
        for (int64_t i = 0; i < height; ++i, matrix += stride) {
            const Entry* line = entries + i * width;
            if (!row.sign)
                std::fill_n(matrix, width, Real(0));
            else if (is_plain)
                add_matrix<false, Real>(source + line->position(), 0, row.sign * line->sign(), 1,
                                        width, matrix, 0);
            else
                gather_line(source, row.sign, line, width, matrix);
        }
    }

    // The matrix is used up.
    template <class Real>
    void scatter(Real* __restrict matrix, Real* __restrict row) const {
        for (int64_t first = 0; first < size() && is_plain; first += width)
            add_matrix<true, Real>(matrix + first, 0, entries[first].sign(), 1, width,
                                   row + entries[first].position(), 0);
        constexpr int64_t block = 256;
        for (int64_t first = 0; first < size() && !is_plain; first += block) {
            const int64_t end = std::min(first + block, size());
            for (int64_t j = first; j < end; ++j) matrix[j] *= Real(entries[j].sign());
#pragma GCC unroll 8
            for (int64_t j = first; j < end; ++j) row[entries[j].place()] += matrix[j];
        }
    }
};

// With few holes a table serves few rows, and takes longer to make than to use. So they are kept,
// as far as `room` entries go.
class TableStore {
public:
    explicit TableStore(int64_t room) : room_(room) {}

    Table find(const Unfolding::TableName& name) {
        const std::lock_guard lock(mutex_);
        const auto found = tables_.find(name);
        return found == tables_.end() ? Table{} : found->second.first;
    }

    // Takes the entries if there is room for them.
    void offer(const Unfolding::TableName& name, Table table, std::unique_ptr<Entry[]>& entries) {
        const std::lock_guard lock(mutex_);
        if (table.size() + overhead > room_ || tables_.contains(name)) return;
        room_ -= table.size() + overhead;
        tables_.try_emplace(name, table, std::move(entries));
    }

private:
    struct Hash {
        size_t operator()(const Unfolding::TableName& name) const {
            return std::accumulate(
                name.begin(), name.end(), size_t(0),
                [](size_t hash, int64_t word) { return (hash + word) * 0x9e3779b97f4a7c15; });
        }
    };
    static constexpr int64_t overhead = 48;  // of a table, in entries
    std::mutex mutex_;
    std::unordered_map<Unfolding::TableName, std::pair<Table, std::unique_ptr<Entry[]>>, Hash>
        tables_;
    int64_t room_;
};

// The tables of one task. All that are asked for between two calls of `clear` share `seconds`.
class TaskTables {
public:
    explicit TaskTables(TableStore& store) : store_(&store) {}

    void clear() { tables_.clear(), unstored_.clear(); }

    Table get(const Unfolding& tensor, Span firsts, Span seconds, bool flipped, bool second_major) {
        const int key = 2 * firsts.charge + flipped;
        for (auto known = tables_.rbegin(); known != tables_.rend(); ++known)
            if (known->first == key) return known->second;
        const auto name = tensor.table_name(firsts, seconds, flipped, second_major);
        Table table = store_->find(name);
        if (!table.entries) {
            table.height = (second_major ? seconds : firsts).range.size;
            table.width = (second_major ? firsts : seconds).range.size;
            std::unique_ptr<Entry[]> entries(new Entry[table.size()]);
            tensor.columns(firsts, seconds, flipped, second_major, entries.get());
            table.entries = entries.get();
            table.look_for_runs();
            store_->offer(name, table, entries);
            if (entries) unstored_.push_back(std::move(entries));
        }
        return tables_.emplace_back(key, table).second;
    }

private:
    TableStore* store_;
    std::vector<std::pair<int, Table>> tables_;
    std::vector<std::unique_ptr<Entry[]>> unstored_;
};

}  // namespace diagccmc::dense
