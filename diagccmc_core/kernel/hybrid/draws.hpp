// A batch of drawn excitors, and the threads that visit them.
#pragma once

#include "couplings.hpp"
#include "proposal.hpp"

namespace diagccmc::hybrid {

// How the work on an excitor follows what is known of its size so far.
struct Effort {
    // It is taken up with this chance, plus `slope` times its glimpse: the sample that the cheapest
    // terms of L would give, if they stood for both factors.
    double least_chance, slope;
    // The second factor gets effort in proportion to the first one's size, of which this is the
    // mean; or always the same, if it is 0.
    double mean_size;

    double chance(double glimpse) const { return std::min(1., least_chance + slope * glimpse); }
    // The floor keeps a small first factor from giving a rare, large weight.
    double walkers(double usual, double size) const {
        return mean_size ? usual * std::clamp(size / mean_size, 0.25, 50.) : std::max(usual, 1.);
    }
};

// What samples cost: sums of either side, visits to neighbours, and amplitudes made on demand.
enum Count { right_sums, left_sums, neighbours, made_amplitudes };
using Counts = std::array<int64_t, 4>;

struct Samples {
    double *values, *glimpses, *sizes, *plain, *linears, *squares;
    static constexpr size_t n_fields = 6;
};

struct Worker {
    // Walkers are evaluated in the second scene.
    Worker(const Factors& factors, const Factors& of_walkers)
        : scene(factors), other_scene(of_walkers) {}

    // Replaces the walkers by about `count` others, one coupling further.
    void spread(const Couplings& couplings, double count) {
        counts[neighbours] += walkers.size();
        couplings.spread(walkers, std::ceil(count), random, scratch);
    }

    double sum_over_walkers(const Sum& sum) {
        double total = 0;
        for (const Walker& walker : walkers) {
            other_scene.take(walker.excitor);
            total += walker.weight * sum(other_scene, random);
        }
        return total;
    }

    Scene scene, other_scene;
    Random random;
    std::vector<Walker> walkers;
    Couplings::Scratch scratch;
    Counts counts{};
};

class Draws {
public:
    // Each part has a stream of its own, so that no sample depends on the number of threads.
    static constexpr int parts = 64;

    struct Draw {
        Excitor excitor;
        int64_t number;
    };

    // In the order of their holes: neighbours then read the same rows, which stay in the cache.
    // If their holes give them only a `chance` to be kept, those that are left are numbered anew.
    Draws(const Proposal& proposal, int64_t count, uint64_t seed, int threads,
          const std::function<double(const Excitor&)>& chance = {})
        : proposal_(proposal), seed_(seed), threads_(threads) {
        std::array<std::vector<Draw>, parts> kept;
        parallel(threads, parts, [&](int part) {
            Random random(seed, part);
            const auto keeps = [&](const Excitor& excitor) {
                const double own = chance ? chance(excitor) : 1;
                return own == 1 || (own && random.uniform() < own);
            };
            for (auto [k, end] = share(count, part, parts); k < end; ++k)
                if (Excitor excitor{}; proposal.draw(random, excitor, keeps))
                    kept[part].push_back({excitor, int64_t(k)});
        });
        for (const auto& each : kept) list.insert(list.end(), each.begin(), each.end());
        for (size_t k = 0; k < list.size() && chance; ++k) list[k].number = k;
        std::ranges::sort(list, {}, &Draw::excitor);
    }

    // Calls visit(number, worker, excitor, probability). The draws and each sample's own choices
    // have separate streams. One seed thus gives nearly the same samples for slightly different
    // amplitudes, and their difference has little noise.
    template <class Kind = Worker>
    Counts each(const Factors& factors, const Factors& of_walkers, auto&& visit) const {
        std::atomic<int> next = 0;
        std::array<std::atomic<int64_t>, Counts{}.size()> totals{};
        parallel(threads_, [&](int) {
            const auto worker = std::make_unique<Kind>(factors, of_walkers);
            for (int part = next++; part < parts; part = next++)
                for (auto [k, end] = share(list.size(), part, parts); k < end; ++k) {
                    const auto& [excitor, number] = list[k];
                    worker->random = Random(~seed_, number);
                    worker->scene.take(excitor);
                    visit(number, *worker, excitor, proposal_.probability(excitor, worker->scene));
                }
            for (size_t k = 0; k < totals.size(); ++k) totals[k] += worker->counts[k];
        });
        Counts counts;
        std::ranges::copy(totals, counts.begin());
        return counts;
    }

    std::vector<Draw> list;

private:
    const Proposal& proposal_;
    uint64_t seed_;
    int threads_;
};

}  // namespace diagccmc::hybrid
