// How a product out[M, N] += left[M, K] right[K, N] is cut into pieces that fit the cache.
//
// The cuts depend on the tensors alone, so any number of threads adds in the same order.
#pragma once

#include "unfolding.hpp"

namespace diagccmc::dense {

// In elements: the K and the N of one matrix product, and the particles of N in one task. BLAS is
// near its best from a few hundred each, and a gathered [K][N] of this size stays in the L2 cache.
constexpr int64_t stretch_depth = 512, batch_width = 192, tile_width = 384;
// The least K of a stretch that has only one set of holes, and is skipped wherever those make it 0.
constexpr int64_t shortest_stretch = 128;
// In elements: a task's sums if they are to stay in the cache, and at most; and the left matrix.
constexpr int64_t cached_tile = 1 << 16, largest_tile = 1 << 21, largest_pass = 1 << 22;
// A product is cut into at least this many tasks, unless they would have less work than that:
// about 0.1 ms, below which waking a thread costs more than it gains.
constexpr int64_t fewest_tasks = 12, least_work = 1 << 21;

// Some holes of one charge, each with all the particles that complete the block's charge.
struct Segment {
    Span holes, particles;
    int64_t offset;  // along its index

    int64_t size() const { return holes.range.size * particles.range.size; }
};

// A stretch of K. Its part of `left` is unfolded as [M][K], at `offset` in the buffer of its pass.
struct Stretch {
    std::vector<Segment> segments;
    int64_t depth = 0, offset = 0;
    int pass = 0;
};

// The matrices of one q.
struct Sector {
    std::vector<Segment> rows;
    std::vector<Stretch> stretches;
    int64_t height = 0, depth = 0;
};

// Some columns of N: these particles, with each of these holes.
struct Task {
    Span particles;
    std::vector<Span> holes;
    int64_t work = 0;
};

inline int64_t ceiling(int64_t a, int64_t b) { return (a + b - 1) / b; }

// Range number `index` of `count` nearly equal ones.
inline Range part_of(int64_t size, int64_t index, int64_t count) {
    return {size * index / count, size * (index + 1) / count - size * index / count};
}

class Tiling {
public:
    Tiling(const Unfolding& out, Index k) : m_(out.first), n_(out.second), k_(k) {
        for (Charge of_particles : n_.particles->charges) add_tasks(out, of_particles);
        std::ranges::stable_sort(tasks, {}, [](const Task& task) { return -task.work; });
        int64_t filled = 0;
        for (auto& [q, sector] : sectors)
            for (Stretch& stretch : sector.stretches) {
                if (filled && filled + sector.height * stretch.depth > largest_pass)
                    filled = 0, ++passes;
                stretch.pass = passes - 1, stretch.offset = filled;
                buffer_size = std::max(buffer_size, filled += sector.height * stretch.depth);
            }
    }

    std::map<Charge, Sector> sectors;
    std::vector<Task> tasks;
    int passes = 1;
    int64_t buffer_size = 0;

private:
    // Nothing if no stored element of `out` has these holes in N and this q.
    const Sector* sector_for(const Unfolding& out, Charge of_holes, Charge q) {
        Sector sector;
        bool is_needed = false;
        for (Charge holes : m_.holes->charges) {
            const Charge particles = m_.particle_charge(holes, q);
            if (!m_.particles->size(particles)) continue;
            sector.rows.push_back({{holes, {0, m_.holes->size(holes)}},
                                   {particles, {0, m_.particles->size(particles)}},
                                   sector.height});
            sector.height += sector.rows.back().size();
            const Charge charge = out.charge(holes, of_holes);
            is_needed |= out.layout.holes.size(charge) && out.layout.particles.size(charge) &&
                         (!m_.holes->tables.spin_flip || spin_of(charge) >= 0);
        }
        if (!is_needed) return nullptr;
        if (const auto found = sectors.find(q); found != sectors.end()) return &found->second;
        add_stretches(sector, q);
        return sector.depth ? &(sectors[q] = std::move(sector)) : nullptr;
    }

    void add_stretches(Sector& sector, Charge q) const {
        for (Charge holes : k_.holes->charges) {
            const Charge particles = k_.particle_charge(holes, q);
            const int64_t count = k_.holes->size(holes), width = k_.particles->size(particles);
            const int64_t depth = width >= shortest_stretch ? width : stretch_depth;
            const int64_t parts = std::min(count, ceiling(count * width, depth));
            for (int64_t part = 0; part < parts; ++part) {
                Segment segment{{holes, part_of(count, part, parts)}, {particles, {0, width}}, 0};
                if (!sector.depth || sector.stretches.back().depth + segment.size() > depth)
                    sector.stretches.emplace_back();
                Stretch& stretch = sector.stretches.back();
                segment.offset = stretch.depth;
                stretch.segments.push_back(segment);
                stretch.depth += segment.size(), sector.depth += segment.size();
            }
        }
    }

    void add_tasks(const Unfolding& out, Charge of_particles) {
        std::vector<std::pair<Charge, const Sector*>> needed;
        int64_t products = 0, work = 0, n_holes = 0;  // for one particle of N
        for (Charge holes : n_.holes->charges)
            if (const Sector* sector = sector_for(out, holes, n_.q(holes, of_particles))) {
                needed.emplace_back(holes, sector);
                n_holes += n_.holes->size(holes);
                products += n_.holes->size(holes) * sector->height;
                work += n_.holes->size(holes) * work_of(*sector);
            }
        if (needed.empty()) return;
        // This many pairs of holes of M and N reach one row of `out`. They are added up in the tile
        // and scattered once, so where several meet, a task should hold as many holes as it can.
        const int64_t meeting = ceiling(m_.holes->count * n_.holes->count, out.layout.holes.count);
        const int64_t size = n_.particles->size(of_particles);
        // The tasks that this charge should give, for the threads to share evenly.
        const int64_t wanted = std::min(ceiling(fewest_tasks, n_.particles->charges.size()),
                                        ceiling(work * size, least_work));
        // A task's particles: at most what keeps its tile in the cache, and no fewer than BLAS
        // needs.
        const int64_t widest = std::max(tile_width, cached_tile * meeting / products);
        const int64_t narrowest = meeting > 1 || n_holes == 1 ? tile_width / 4 : tile_width;
        const int64_t parts = std::max(ceiling(size, widest), std::min(wanted, size / narrowest));
        const int64_t width = ceiling(size, parts);
        const int64_t tile = meeting > 1 ? largest_tile * meeting : cached_tile;
        // The holes are dealt into groups only if the tile would be too large, or the tasks too
        // few.
        const int64_t groups =
            std::min(ceiling(n_holes * width, batch_width),
                     std::max(ceiling(products * width, tile), ceiling(wanted, parts)));
        for (int64_t part = 0; part < parts; ++part)
            for (int64_t group = 0; group < std::min(groups, n_holes); ++group)
                add_task({of_particles, part_of(size, part, parts)}, needed,
                         part_of(n_holes, group, std::min(groups, n_holes)));
    }

    void add_task(Span particles, const auto& needed, Range holes) {
        Task task{particles, {}};
        for (const auto& [charge, sector] : needed) {
            const int64_t first = std::max<int64_t>(holes.first, 0);
            const int64_t size = std::min(holes.end(), n_.holes->size(charge)) - first;
            if (size > 0) task.holes.push_back({charge, {first, size}});
            if (size > 0) task.work += size * particles.range.size * work_of(*sector);
            holes.first -= n_.holes->size(charge);
        }
        tasks.push_back(std::move(task));
    }

    // For one column, in multiply-adds: to move an element takes about as long as 32.
    static int64_t work_of(const Sector& sector) {
        return sector.height * sector.depth + 32 * (sector.height + sector.depth);
    }

    Index m_, n_, k_;
};

}  // namespace diagccmc::dense
