// The scratch space of products, which is kept from one to the next.
#pragma once

#include <array>

#include "blocking.hpp"
#include "tables.hpp"

namespace diagccmc::dense {

constexpr double buffer_growth = 1.5;

// It only grows, and is never cleared. It has `slack` elements to spare.
template <class T>
class Buffer {
public:
    T* data() { return data_.data(); }
    T* at_least(int64_t size, int64_t kept = 0) {
        if (size + slack > std::ssize(data_)) {
            RawTable<T> larger(int64_t(buffer_growth * size) + slack);
            std::copy_n(data(), kept, larger.data());
            data_ = std::move(larger);
        }
        return data();
    }

private:
    RawTable<T> data_;
};

// A matrix for each of some rows of a tensor. Adding one may move the others.
template <class Real>
class RowMatrices {
public:
    int64_t size() const { return size_; }

    void clear(size_t n_rows) {
        for (int64_t row : rows_) offsets_[row] = -1;
        offsets_.resize(std::max(offsets_.size(), n_rows), -1);
        rows_.clear(), size_ = 0;
    }
    Real* find(int64_t row) { return offsets_[row] < 0 ? nullptr : values_.data() + offsets_[row]; }
    Real* add(int64_t row, int64_t size) {
        Real* values = values_.at_least(size_ + size, size_);
        rows_.push_back(row);
        offsets_[row] = std::exchange(size_, size_ + size);
        return values + offsets_[row];
    }

private:
    Buffer<Real> values_;
    std::vector<int64_t> rows_, offsets_;
    int64_t size_ = 0;
};

// A hole of M that reaches a stored row: its particles are rows from `top` on of the left matrix.
struct Target {
    Span particles;
    int64_t top;
    Charge charge;
    int64_t hole;
};

// A matrix of a tile, on its way to a row of `out`.
template <class Real>
struct Delivery {
    const Table* table;
    const Real* sums;
    int64_t offset;
    int sign;
};

// For one task at a time.
template <class Real>
struct Workshop {
    explicit Workshop(TableStore& store) : right_columns(store), out_columns(store) {}

    void forget_rows(const Layout& next) {
        unfolded.clear(next.rows.size()), right_columns.clear();
    }

    // A row that several holes meet goes through its table once, without its sign, while there is
    // room.
    const Real* kept_row(const Real* tensor, Row row, const Table& table) {
        if (!row.sign || table.is_plain()) return nullptr;
        if (const Real* known = unfolded.find(row.number)) return known;
        if (unfolded.size() + table.size() > largest_tile) return nullptr;
        Real* matrix = unfolded.add(row.number, table.size());
        return table.gather(tensor, {row.offset, row.number, 1}, matrix, table.width), matrix;
    }

    Buffer<Real> right, products, scratch;
    RowMatrices<Real> unfolded;  // rows of the right tensor, as [K][N] over their particles
    RowMatrices<Real> tile;      // rows of `out`, as [M][N] over their particles
    std::vector<std::pair<int64_t, Span>> reached;        // those rows, with their particles of M
    std::vector<std::vector<Delivery<Real>>> deliveries;  // by stripe
    TaskTables right_columns, out_columns;
    std::vector<int64_t> batch;  // holes of N
    std::vector<Target> targets;
    // For each hole of the batch: a row of `out` for each target, and of `right` for each hole of
    // K.
    std::vector<Row> rows, sources;
    std::vector<Range> runs;
    std::vector<Band<Real>> bands;
    Multiplier<Real> multiplier;
};

// Of `members` processes, each does its own tasks.
template <class Real>
struct Workspace {
    Workspace(int threads, TableStore& store) {
        for (int thread = 0; thread < threads; ++thread)
            workshops.push_back({Workshop<Real>(store), Workshop<Real>(store)});
    }

    std::vector<std::array<Workshop<Real>, 2>> workshops;  // by thread
    Buffer<Real> left;
    int member = 0, members = 1;
};

}  // namespace diagccmc::dense
