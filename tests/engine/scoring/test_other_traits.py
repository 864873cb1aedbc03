"""A trait's own test does not depend on who has the other traits."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bcmap
from tests.support.studies import MemorySource, analyse

N, CAUSAL = 1500, 3


@pytest.fixture(scope="module")
def disease(tmp_path_factory):
    """The causal variants are complete, lack calls evenly, or lack them by age. A rare one comes next."""
    root, rng = tmp_path_factory.mktemp("others"), np.random.default_rng(0)
    frequencies = np.concatenate([[0.3, 0.3, 0.3, 0.01], np.geomspace(0.005, 0.5, 3000)])
    counts, age, chance = rng.binomial(2, frequencies[:, None], (3004, N)).astype(float), *rng.random((2, N))
    cases = rng.random(N) < expit([0.6, 0.6, 0.6, 2] @ counts[:4] + age - 3)
    counts[1::3, rng.random(N) < 0.03], counts[2::3, age > 0.6] = np.nan, np.nan
    source, noise = MemorySource.of(counts), rng.standard_normal(N)
    table = pd.DataFrame({"IID": source.samples.id, "age": age, "broad": 1 * cases})
    table["onset"], table["treated"] = np.where(cases, noise, np.nan), np.where(cases & (chance < 0.5), np.nan, noise)
    table["narrow"], table["rest"] = (np.where(cases & half, np.nan, cases) for half in (chance < 0.5, chance >= 0.5))
    (root / "none.grm.id").write_text("".join(f"{name}\t{name}\n" for name in source.samples.id))
    (root / "none.grm.sp").write_text("".join(f"{k}\t{k}\t1\n" for k in range(N)))
    options = {"genotypes": source.write(root / "study"), "pheno": table, "covariates": "age", "pcs": 0}
    options |= {"kinship": root / "none.grm.sp", "kinship_model": "sparse", "jasper_below": 0}
    return options, analyse(root / "alone", **options, traits="broad").sel(trait="broad")


@pytest.mark.parametrize("other", ["onset", "treated", "narrow"])
def test_beside_a_trait_that_cases_have_or_lack(disease, other, tmp_path):
    options, alone = disease
    both = analyse(tmp_path, **options, traits=f"broad,{other}")
    for name in ("beta", "standard_error", "neg_log_10_p_trait"):
        np.testing.assert_allclose(both[name][:4, 0], alone[name][:4], rtol=0.03)
    assert (both["neg_log_10_p_value"][:4] > 0.75 * alone["neg_log_10_p_value"][:4] - 0.5).all()
    null = both["neg_log_10_p_value"][4:].dropna("variant")
    assert 0.035 < (null > -np.log10(0.05)).mean() < 0.065
    assert (null > 3).sum() < 9
    assert null.max() < 5


def test_few_carriers_among_the_cases_do_not_make_their_trait_seem_extreme(disease, tmp_path):
    """Each variant is protective, and its few case carriers have a late onset: about 2.5 standard errors each."""
    (options, _), table, rng = disease, disease[0]["pheno"], np.random.default_rng(1)
    counts, cases = np.zeros((20, N)), table.dropna(subset="onset").sort_values("onset").index
    for row in counts:
        row[rng.choice(table.index.difference(cases), 70, replace=False)] = 1
        row[rng.choice(cases[-len(cases) // 3 :], 6, replace=False)] = 1
    found = analyse(
        tmp_path, **options | {"genotypes": MemorySource.of(counts).write(tmp_path / "few")}, traits="broad,onset"
    )
    fisher = found["neg_log_10_p_trait"].sum("trait")
    assert fisher.mean() > 3
    assert (found["neg_log_10_p_value"] < fisher).all()


def test_a_disease_beside_all_its_subtypes_is_refused(disease, tmp_path):
    with pytest.raises(
        bcmap.AnalysisError, match=r"'rest' duplicates or follows exactly from 'broad', 'narrow'.*--each"
    ):
        analyse(tmp_path, **disease[0], traits="broad,narrow,rest")
