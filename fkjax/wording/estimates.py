"""The names of the estimates of one subgroup's effect, and what each is."""

ADJUSTED, DIRECT = "Selection-adjusted estimate", "Direct estimate"
PLAIN, MODELLED = "Plain estimate", "Model's estimate"
WHY_THEY_DIFFER = (
    "They differ because only the first allows for the subgroup having been chosen for looking "
    "good, and because they make different use of the other patients and of what was known at "
    "baseline. Quote the first, with the bound."
)
MEANINGS = {
    ADJUSTED: "The one that the claim quotes. It is the model's, less what choosing the "
    "subgroup is expected to have added. The gain that it quotes is at least midway between "
    "the bound and the direct estimate.",
    DIRECT: "The test's own comparison of the arms in this subgroup, adjusted for the baseline "
    "variables and any strata. The bound is built on it. It tends to flatter a subgroup that "
    "was chosen.",
    PLAIN: "The textbook comparison of the arms in this subgroup, with no adjustment for "
    "baseline variables.",
    MODELLED: "The mean of these patients' effects by the Bayesian model, which draws on "
    "similar patients outside the subgroup too. It makes no allowance for the choice.",
}
