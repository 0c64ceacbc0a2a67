// Where the elements of a tensor θ_X ∂_Y lie: a row for its holes, a column for its particles.
#pragma once

#include <stdexcept>
#include <utility>

#include "strings.hpp"

namespace diagccmc::dense {

// One string of X and one of Y. Their charge is that of X less that of Y.
struct Pair {
    Id x, y;
    int sign = 1;
};

// Some positions among the strings, or the pairs, of one charge.
struct Span {
    Charge charge;
    Range range;
};

// The holes, or the particles, of a tensor: all pairs, numbered within each charge.
class Side {
public:
    Side(StringTables& tables, int x_length, int y_length)
        : tables(tables),
          x(tables.strings(x_length)),
          y(tables.strings(y_length)),
          ranges(x_length + y_length),
          starts_(x_length + y_length) {
        for (Charge charge = ranges.lowest(); charge < ranges.end(); ++charge) {
            int64_t size = 0;
            ByCharge<int64_t> starts(x_length);
            for (Charge of_x : x.charges) {
                starts.edit(of_x) = size;
                size += x.ranges[of_x].size * y.ranges[minus(of_x, charge)].size;
            }
            ranges.edit(charge) = {count, size}, count += size;
            if (size >> id_bits) throw std::length_error("a row this long needs the wide build");
            if (size) charges.push_back(charge), starts_.edit(charge) = std::move(starts);
        }
    }

    int n_lines() const { return x.length + y.length; }
    int64_t size(Charge charge) const { return ranges[charge].size; }
    // Of the first pair of this charge whose X has the charge `of_x`.
    int64_t start(Charge charge, Charge of_x) const { return starts_[charge][of_x]; }
    Charge charge_of(Pair pair) const { return minus(x.charge_of[pair.x], y.charge_of[pair.y]); }

    // The pairs of this charge whose X is one of these strings.
    Range with_x(Charge charge, Span xs) const {
        const int64_t width = y.ranges[minus(xs.charge, charge)].size;
        if (!width) return {};
        return {start(charge, xs.charge) + xs.range.first * width, xs.range.size * width};
    }

    int64_t position(Pair pair) const {
        const int64_t width = y.ranges[y.charge_of[pair.y]].size;
        return start(charge_of(pair), x.charge_of[pair.x]) + x.local(pair.x) * width +
               y.local(pair.y);
    }

    Pair twin(Pair pair) const {
        const Entry of_x = x.twins[pair.x], of_y = y.twins[pair.y];
        return {of_x.position(), of_y.position(), pair.sign * of_x.sign() * of_y.sign()};
    }

    // Calls visit(pair) for these positions among the pairs of one charge.
    template <class Visit>
    void each(Charge charge, Range range, Visit&& visit) const {
        for (Charge of_x : x.charges) {
            const Range xs = x.ranges[of_x], ys = y.ranges[minus(of_x, charge)];
            const int64_t first = std::max<int64_t>(range.first - start(charge, of_x), 0);
            const int64_t end = std::min(range.end() - start(charge, of_x), xs.size * ys.size);
            if (first >= end) continue;
            Pair pair{Id(xs.first + first / ys.size), Id(ys.first + first % ys.size)};
            for (int64_t at = first; at < end; ++at) {
                visit(pair);
                if (++pair.y == ys.end()) pair.y = ys.first, ++pair.x;
            }
        }
    }
    template <class Visit>
    void each(Charge charge, Visit&& visit) const {
        each(charge, {0, size(charge)}, visit);
    }

    StringTables& tables;
    const Strings &x, &y;
    ByCharge<Range> ranges;
    std::vector<Charge> charges;  // those that occur
    int64_t count = 0;

private:
    ByCharge<ByCharge<int64_t>> starts_;
};

struct Row {
    int64_t offset = 0;
    Id number = 0;
    int8_t sign = 0;          // 0 where there is no such row
    bool is_twin = false;     // it is read from the spin-flipped row, at the spin-flipped columns
    int8_t own_twin = 0;      // the sign of that flip, if it leads to the row itself
    bool is_derived = false;  // in a spin-free tensor it follows from others: see singlets.hpp
};

// Consecutive rows of one charge.
struct Block {
    Charge charge, of_columns;
    int64_t offset;
    std::vector<Id> rows;
};

// A row holds only the columns whose charge is its own less the tensor's. That is 0 but for an
// excited state. A closed shell stores only one of a row and its twin, which differ by the
// tensor's `parity`. Rows that are their own twins come first, and hold all their columns.
class Layout {
public:
    Layout(const Side& holes, const Side& particles, Charge charge, int parity)
        : holes(holes), particles(particles), charge(charge), parity(parity), rows(holes.count) {
        if (holes.tables.spin_flip && spin_of(charge))
            throw std::invalid_argument("a spin flip would change this tensor's charge");
        store([](int64_t row, int64_t twin) { return row == twin; });
        own_twins = size;
        store([](int64_t row, int64_t twin) { return row > twin; });
    }

    Id number(Pair pair) const {
        return holes.ranges[holes.charge_of(pair)].first + holes.position(pair);
    }

    Charge of_columns(Charge of_row) const { return minus(of_row, charge); }
    bool is_neutral() const { return !charge && parity > 0; }

    const Side &holes, &particles;
    Charge charge;
    int parity;
    std::vector<Row> rows;
    std::vector<Block> blocks;
    int64_t size = 0, own_twins = 0;  // in elements

private:
    template <class Chosen>
    void store(Chosen&& chosen) {
        for (Charge of_rows : holes.charges) {
            Block block{of_rows, of_columns(of_rows), size, {}};
            if (!particles.size(block.of_columns)) continue;
            holes.each(of_rows, [&](Pair pair) {
                Pair twin = holes.tables.spin_flip ? holes.twin(pair) : pair;
                twin.sign *= parity;
                if (!chosen(number(pair), number(twin))) return;
                rows[number(twin)] = {size, number(twin), int8_t(twin.sign), true};
                rows[number(pair)] = {size, number(pair), 1, false};
                if (holes.tables.spin_flip && number(pair) == number(twin))
                    rows[number(pair)].own_twin = twin.sign;
                block.rows.push_back(holes.position(pair));
                size += particles.size(block.of_columns);
            });
            if (!block.rows.empty()) blocks.push_back(std::move(block));
        }
    }
};

// Some rows of a layout, and where each lies among the values that hold only them.
struct Rows {
    // `pieces` are whole rows of the whole tensor, in the order in which they are held.
    Rows(const Layout& layout, const std::vector<Range>& pieces) : offsets(layout.rows.size(), -1) {
        std::map<int64_t, std::pair<Range, int64_t>> by_end;
        for (Range piece : pieces)
            by_end[piece.end()] = {piece, std::exchange(size, size + piece.size)};
        for (const Row& row : layout.rows)
            if (const auto found = by_end.upper_bound(row.offset);
                row.sign && found != by_end.end())
                if (const auto [piece, place] = found->second; row.offset >= piece.first)
                    offsets[row.number] = place + row.offset - piece.first;
    }

    // With no table, every row is held. A row that is not has the sign 0.
    static Row find(const Rows* table, Row row) {
        if (table) row.offset = table->offsets[row.number];
        return row.offset < 0 ? Row{} : row;
    }

    std::vector<int64_t> offsets;  // by the number of a row
    int64_t size = 0;
};

}  // namespace diagccmc::dense
