// The residual ω of one step: its accumulation, and the update and compression that follow.
//
// Each excitor has one owner, a thread of some process, by the hash of its key. Threads post
// contributions to outboxes, and owners collect them in a fixed order, so a seed and the numbers
// of threads and processes fix the result.
#pragma once

#include <numeric>

#include "../common/accumulator.hpp"
#include "../common/parallel.hpp"
#include "../common/random.hpp"
#include "amplitudes.hpp"
#include "diagonal.hpp"

namespace diagccmc {

template <int W>
class Residual {
public:
    const int threads, process, processes;
    // Whether only the lower of each excitor and its spin-flipped twin is stored.
    const bool spin_flip;

    Residual(int n_threads, bool flip, int this_process, int n_processes)
        : threads(n_threads),
          process(this_process),
          processes(n_processes),
          spin_flip(flip),
          shards_(threads) {
        for (Shard& shard : shards_) shard.outboxes.resize(threads * processes);
    }
    Residual(const Residual&) = delete;

    void reset(size_t expected) {
        parallel(threads, [&](int thread) {
            shards_[thread].sums.reset(expected / threads);
            shards_[thread].energy = 0;
            for (Outbox& outbox : shards_[thread].outboxes) outbox.contributions.clear();
        });
    }

    // With spin-flip symmetry a leader also stands for its twin, unless it is its own twin.
    double multiplicity(const Key<W>& leader) const {
        return spin_flip && leader == leader.flipped() ? 0.5 : 1.0;
    }

    [[gnu::always_inline]] void spawn(int thread, const Diagram<W>& diagram, double value) {
        Key<W> key = diagram.result;
        Sign sign = diagram.sign;
        if (spin_flip) {
            const Key<W> twin = key.flipped();
            const uint64_t use_twin = -uint64_t(twin < key);
            sign *= {key.flip_sign().bits & use_twin};
            if (twin == key) value *= 2;
            for (int w = 0; w < W; ++w) key.words[w] ^= (key.words[w] ^ twin.words[w]) & use_twin;
        }
        Shard& shard = shards_[thread];
        if (key.any())
            shard.outboxes[owner(key)].contributions.emplace_back(key, sign.times(value));
        else
            shard.energy += sign.times(value);
    }

    void collect() {
        parallel(threads, [&](int thread) {
            for (Shard& sender : shards_) {
                auto& contributions = sender.outboxes[process * threads + thread].contributions;
                shards_[thread].sums.add(contributions);
                contributions.clear();
            }
        });
    }

    // How many contributions wait for each process.
    std::vector<size_t> n_outgoing() const {
        std::vector<size_t> counts(processes);
        for (int other = 0; other < threads * processes; ++other)
            for (const Shard& shard : shards_)
                counts[other / threads] += shard.outboxes[other].contributions.size();
        counts[process] = 0;
        return counts;
    }

    void take_outgoing(Contribution<W>* out) {
        for (int other = 0; other < threads * processes; ++other)
            for (Shard& shard : shards_) {
                if (other / threads == process) continue;
                auto& contributions = shard.outboxes[other].contributions;
                out = std::ranges::copy(contributions, out).out;
                contributions.clear();
            }
    }

    void receive(std::span<const Contribution<W>> contributions) {
        if (threads == 1) return shards_[0].sums.add(contributions);
        for (const Contribution<W>& each : contributions)
            shards_[0].outboxes[owner(each.key)].contributions.push_back(each);
    }

    bool owns(const Key<W>& key) const { return owner(key) / threads == process; }

    // Adds weight(key) × value for each of the amplitudes that this process owns.
    template <class Weight>
    void add(const Amplitudes<W>& amplitudes, Weight&& weight) {
        parallel(threads, [&](int thread) {
            constexpr size_t batch = 512;
            Contribution<W> owned[batch];
            for (size_t first = 0; first < amplitudes.size(); first += batch) {
                size_t n = 0;
                for (size_t k = first; k < std::min(first + batch, amplitudes.size()); ++k) {
                    owned[n] = {amplitudes.keys[k], amplitudes.values[k]};
                    n += owner(amplitudes.keys[k]) == process * threads + thread;
                }
                for (size_t k = 0; k < n; ++k) owned[k].value *= weight(owned[k].key);
                shards_[thread].sums.add({owned, n});
            }
        });
    }

    // The sum of the sampled diagrams that have no external line.
    double energy() const {
        double sum = 0;
        for (const Shard& shard : shards_) sum += shard.energy;
        return sum;
    }

    size_t size() const {
        size_t n = 0;
        for (const Shard& shard : shards_) n += shard.sums.size();
        return n;
    }

    // Turns each sum into the amplitude -δτ × sum / preconditioner, rounded to its rank's Δ.
    void update(const Diagonal& preconditioner, double time_step,
                const std::vector<double>& granularities, uint64_t seed) {
        parallel(threads, [&](int thread) {
            Shard& shard = shards_[thread];
            Random random(seed, thread);
            shard.updated.resize(granularities.size());
            for (auto& of_rank : shard.updated) of_rank.clear();
            shard.sums.drain([&](std::span<Contribution<W>> sums) {
                size_t n = 0;
                for (const Contribution<W>& each : sums) {
                    const auto [key, sum] = each;
                    const double value = -time_step * sum / preconditioner(key);
                    sums[n] = {key, random.round(value, granularities.at(key.rank()))};
                    n += sums[n].value != 0;
                }
                for (const auto& kept : sums.first(n))
                    shard.updated[kept.key.rank()].push_back(kept);
            });
        });
    }

    size_t n_updated(int rank) const {
        size_t n = 0;
        for (const Shard& shard : shards_) n += shard.updated.at(rank).size();
        return n;
    }

    // Excitors that share their two highest lines come out together, so that the next step
    // finds their table rows in cache.
    void copy_updated(int rank, Key<W>* keys, double* values) const {
        parallel(threads, [&](int thread) {
            const auto& updated = shards_[thread].updated[rank];
            const bool few = updated.size() < 1024 * W * W;
            const auto bucket = [&](const Key<W>& key) {
                const int top = key.highest();
                return few ? 0 : 64 * W * top + (key ^ Key<W>::of(top)).highest();
            };
            std::vector<size_t> starts(few ? 2 : 64 * W * 64 * W + 1);
            for (int other = 0; other < thread; ++other)
                starts[0] += shards_[other].updated[rank].size();
            for (const auto& amplitude : updated) ++starts[bucket(amplitude.key) + 1];
            std::partial_sum(starts.begin(), starts.end(), starts.begin());
            for (const auto& [key, value] : updated) {
                const size_t at = starts[bucket(key)]++;
                keys[at] = key, values[at] = value;
            }
        });
    }

private:
    // Aligned, so that no two threads write to one cache line.
    struct alignas(128) Outbox {
        std::vector<Contribution<W>> contributions;
    };
    struct alignas(128) Shard {
        Accumulator<W> sums;
        std::vector<Outbox> outboxes;  // by owner
        std::vector<std::vector<Contribution<W>>> updated;
        double energy = 0;
    };

    // Threads are numbered through all processes. This runs once per diagram, so its hash is a
    // cheap one; it must also differ from the accumulator's, or each table would fill unevenly.
    int owner(const Key<W>& key) const {
        uint64_t bits = 0;
        for (uint64_t word : key.words) bits = (std::rotl(bits, 29) ^ word) * 0x9e3779b97f4a7c15;
        return (bits >> 32) * uint32_t(threads * processes) >> 32;
    }

    std::vector<Shard> shards_;
};

}  // namespace diagccmc
