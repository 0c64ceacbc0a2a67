// A tensor seen as a matrix: some of its lines index the rows, and the rest the columns.
#pragma once

#include <memory>

#include "layout.hpp"

namespace diagccmc::dense {

// Some positions among the pairs of one charge.
struct Span {
    Charge charge;
    Range range;
};

// One side of a tensor as θ_u θ_w: w's one string is merged into u's X, or into its Y.
class Splitting {
public:
    Splitting(const Side& whole, const Side& u, const Side& w, bool into_y)
        : whole_(whole),
          u_(u),
          w_(w),
          into_y_(into_y),
          merge_(whole.tables.merge((into_y ? u.y : u.x).length, w.x.length)) {}

    Charge charge(Charge of_u, Charge of_w) const {
        return into_y_ ? minus(of_u, of_w) : plus(of_u, of_w);
    }

    // Splittings that agree in this have the same tables.
    std::array<int64_t, 3> identity() const {
        return {intptr_t(&whole_), intptr_t(&u_) + into_y_, intptr_t(&w_)};
    }

    // Writes where each (u, w) lies in the whole side or, if `flipped`, where its twin does.
    void tabulate(Span us, Span ws, bool flipped, Entry* table, int64_t u_stride,
                  int64_t w_stride) const {
        const Charge of_w = flipped ? negated(ws.charge) : ws.charge;
        const Charge of_whole = charge(flipped ? negated(us.charge) : us.charge, of_w);
        const int64_t first = w_.x.ranges[ws.charge].first + ws.range.first;
        u_.each(us.charge, us.range, [&](Pair u) {
            if (flipped) u = u_.twin(u);
            const auto [base, stride] = place(u, of_w, of_whole);
            const Merge merge = merge_;
            const Id part = into_y_ ? u.y : u.x;
            const int sign = u.sign * merge.sign;
            const auto write = [&, base = Id(base), stride = Id(stride)](int64_t k, Entry w) {
                const Entry merged = merge(part, w.position());
                table[k * w_stride] = Entry::of((base + merged.position() * stride) * !!merged.bits,
                                                sign * w.sign() * merged.sign());
            };
            for (int64_t k = 0; k < ws.range.size && flipped; ++k) write(k, w_.x.twins[first + k]);
            for (int64_t k = 0; k < ws.range.size && !flipped; ++k)
                write(k, Entry::of(first + k, 1));
            table += u_stride;
        });
    }

    // For all charges at once, with positions among all pairs.
    std::vector<Entry> tabulate() const {
        std::vector<Entry> table(u_.count * w_.count);
        for (Charge of_u : u_.charges)
            for (Charge of_w : w_.charges) {
                const Range us = u_.ranges[of_u], ws = w_.ranges[of_w];
                const Range merged = whole_.ranges[charge(of_u, of_w)];
                if (!merged.size) continue;
                Entry* corner = &table[us.first * w_.count + ws.first];
                tabulate({of_u, {0, us.size}}, {of_w, {0, ws.size}}, false, corner, w_.count, 1);
                for (int64_t i = 0; i < us.size; ++i, corner += w_.count)
                    for (Entry& entry : std::span(corner, ws.size))
                        entry.bits += entry.bits ? merged.first << 2 : 0;
            }
        return table;
    }

private:
    // The position in the whole side is base + stride × that of the merged string.
    std::pair<int64_t, int64_t> place(Pair u, Charge of_w, Charge of_whole) const {
        const Charge of_x = u_.x.charge_of[u.x], of_y = u_.y.charge_of[u.y];
        if (!into_y_)
            return {whole_.start(of_whole, plus(of_x, of_w)) + u_.y.local(u.y),
                    u_.y.ranges[of_y].size};
        const int64_t width = whole_.y.ranges[plus(of_y, of_w)].size;
        return {whole_.start(of_whole, of_x) + u_.x.local(u.x) * width, 1};
    }

    const Side &whole_, &u_, &w_;
    bool into_y_;
    Merge merge_;
};

// The lines that index a matrix. Its blocks are by q = direction × (hole − particle charge).
struct Index {
    const Side *holes, *particles;
    int direction;

    Charge q(Charge of_holes, Charge of_particles) const {
        return direction > 0 ? minus(of_holes, of_particles) : minus(of_particles, of_holes);
    }
    Charge particle_charge(Charge of_holes, Charge q) const {
        return direction > 0 ? minus(of_holes, q) : plus(of_holes, q);
    }
};

class Unfolding {
public:
    Unfolding(const Layout& layout, Index u, Index w, bool into_y)
        : layout(layout),
          first(u),
          second(w),
          holes_(layout.holes, *u.holes, *w.holes, into_y),
          particles_(layout.particles, *u.particles, *w.particles, into_y),
          rows_(std::make_shared<std::vector<Entry>>(holes_.tabulate())) {}

    Unfolding transposed() const {
        Unfolding other = *this;
        std::swap(other.first, other.second), other.swapped_ = !swapped_;
        return other;
    }

    Charge charge(Charge of_first, Charge of_second) const {
        return swapped_ ? holes_.charge(of_second, of_first) : holes_.charge(of_first, of_second);
    }

    // Calls visit(i, j, row) with the row that each pair of holes makes, signed by the merge.
    template <class Visit>
    void each_row(Span firsts, Span seconds, Visit&& visit) const {
        const int64_t n_w = (swapped_ ? first : second).holes->count;
        const int64_t i_stride = swapped_ ? 1 : n_w, j_stride = swapped_ ? n_w : 1;
        const Entry* corner =
            rows_->data() +
            (first.holes->ranges[firsts.charge].first + firsts.range.first) * i_stride +
            (second.holes->ranges[seconds.charge].first + seconds.range.first) * j_stride;
        for (int64_t i = 0; i < firsts.range.size; ++i)
            for (int64_t j = 0; j < seconds.range.size; ++j) {
                const Entry entry = corner[i * i_stride + j * j_stride];
                Row row = entry.bits ? layout.rows[entry.position()] : Row{};
                row.sign *= entry.sign();
                visit(i, j, row);
            }
    }

    // The column that each pair of particles makes, as [first][second] or [second][first].
    void columns(Span firsts, Span seconds, bool flipped, bool second_major, Entry* table) const {
        const int64_t first_stride = second_major ? 1 : seconds.range.size;
        const int64_t second_stride = second_major ? firsts.range.size : 1;
        if (swapped_)
            particles_.tabulate(seconds, firsts, flipped, table, second_stride, first_stride);
        else
            particles_.tabulate(firsts, seconds, flipped, table, first_stride, second_stride);
    }

    using TableName = std::array<int64_t, 10>;
    TableName table_name(Span firsts, Span seconds, bool flipped, bool second_major) const {
        const auto [whole, u, w] = particles_.identity();
        const Span us = swapped_ ? seconds : firsts, ws = swapped_ ? firsts : seconds;
        return {us.charge,
                ws.charge,
                whole,
                u,
                w,
                us.range.first,
                us.range.size,
                ws.range.first,
                ws.range.size,
                2 * flipped + (second_major != swapped_)};
    }

    const Layout& layout;
    Index first, second;

private:
    Splitting holes_, particles_;
    std::shared_ptr<std::vector<Entry>> rows_;
    bool swapped_ = false;
};

}  // namespace diagccmc::dense
