"""regenie's set lists, annotations and masks, and SAIGE's group files."""

import gzip
import logging

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bcmap_storage.errors import InputError
from bcmap_storage.sets import SetOptions, read_sets

SET_LIST = "A 1 10 v1,v2,v3\nB X 20 v3,v4\n"
ANNOTATIONS = "v1 A lof\nv2 A missense\nv3 B lof\nv4 B synonymous\nv9 C lof\n"
MASKS = "M1 lof\nM2 lof,missense,splice\n"
GROUPS = "A var v1 v2 v3\nA anno lof missense other\nB var v3 v4\nB anno lof synonymous\n"
ONE_LINE = "A\tv1\tv2\tv3\nB\tv3\tv4\n"
MASKED = {"A.M1": ["v1"], "A.M2": ["v1", "v2"], "B.M1": ["v3"], "B.M2": ["v3"]}
SAVED = {
    "plain": str.encode,
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "Windows": lambda text: text.replace("\n", " \r\n").encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "comments": lambda text: f"# build 38\n\n{text}\n".encode(),
    "quoted": lambda text: "\n".join('"' + '" "'.join(row.split()) + '"' for row in text.splitlines()).encode(),
}


def read(folder, sets, save=str.encode, window=0, **files):
    for name, text in (files | {"sets": sets}).items():
        (folder / name).write_bytes(save(text))
    return read_sets(folder / "sets", options=SetOptions(window, **{name: folder / name for name in files}))


def named(sets):
    return {name: sets.variants.take(entries).to_pylist() for name, entries in sets.members.items()}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("text", [SET_LIST, GROUPS, ONE_LINE, "A v1\nB v3\nA v2\nA v3\nB v4\n"])
def test_forms(tmp_path, text, saved):
    assert named(read(tmp_path, text, SAVED[saved])) == {"A": ["v1", "v2", "v3"], "B": ["v3", "v4"]}


@pytest.mark.parametrize("saved", SAVED)
def test_masks_mean_the_same_for_both_programs(tmp_path, saved):
    assert named(read(tmp_path, SET_LIST, SAVED[saved], annotations=ANNOTATIONS, masks=MASKS)) == MASKED
    assert named(read(tmp_path, GROUPS, SAVED[saved], masks=MASKS)) == MASKED


def test_the_log_counts_what_does_not_fit(tmp_path, caplog):
    caplog.set_level(logging.INFO, "bcmap")
    found = read(tmp_path, SET_LIST, annotations=ANNOTATIONS, masks=MASKS + "rest NULL\n")
    assert (named(found)["A.rest"], named(found)["B.rest"]) == (["v3"], [])
    assert "1 of its 4 categories are in no annotation: 'splice'" in caplog.text
    assert "1 categories of the annotations are in no mask: 'synonymous'" in caplog.text
    assert "1 of the 5 listed variants have no annotation in their set, such as 'v3'" in caplog.text
    assert "1 of its 5 lines annotate a variant that the set list does not have" in caplog.text


def test_spaces_may_stand_beside_commas(tmp_path):
    spaced = SET_LIST.replace(",", ", ")
    assert named(read(tmp_path, spaced)) == {"A": ["v1", "v2", "v3"], "B": ["v3", "v4"]}
    assert named(read(tmp_path, spaced, annotations=ANNOTATIONS, masks=MASKS.replace(",", " , "))) == MASKED


@pytest.mark.parametrize("category", ["LoF", "lof.", "splice&lof", "lof,missense"])
def test_a_category_that_nearly_fits_a_mask_is_warned_of(tmp_path, caplog, category):
    found = read(tmp_path, f"A var v1 v2 v3\nA anno lof {category} lof_lc\n", masks="M lof")
    assert named(found) == {"A.M": ["v1"]}
    assert f"variants annotated {category!r} are in no mask" in caplog.text


def test_domains_are_tested_together_and_apart(tmp_path):
    found = read(tmp_path, SET_LIST, annotations="v1 A head lof\nv2 A tail lof\nv3 A tail other\n", masks="M lof")
    assert named(found) == {"A.M": ["v1", "v2"], "A.head.M": ["v1"], "A.tail.M": ["v2"], "B.M": []}


@pytest.mark.parametrize("line", ["7157 17 500 a,b", "A 1 5 rs1", "A 1 5 1:5:A:G", "A X 5 a", "A chr1 5 a,"])
def test_short_set_lists_are_recognised(tmp_path, line):
    assert named(read(tmp_path, line)) == {line.split()[0]: line.split()[3].strip(",").split(",")}


def test_annotations_settle_a_list_that_could_be_regions(tmp_path):
    assert named(read(tmp_path, "A 1 10 v1", annotations=ANNOTATIONS, masks="M lof")) == {"A.M": ["v1"]}


@pytest.mark.parametrize(
    "text", ["A var 1:5_A/G rs2;rs3\nA weight 0.5 2e0\nB var v\n", "A\t1:5_A/G;0.5\trs2;rs3;2\nB\tv\n"]
)
def test_weights(tmp_path, text):
    found = read(tmp_path, text)
    assert named(found) == {"A": ["1:5_A/G", "rs2;rs3"], "B": ["v"]}
    np.testing.assert_array_equal(found.weights, [0.5, 2, np.nan])


@settings(max_examples=40)
@given(
    sets=st.dictionaries(
        st.text("aé<>=+(", min_size=1, max_size=4),
        st.dictionaries(st.integers(1, 30).map("rs{}".format), st.sampled_from("pqr"), min_size=1, max_size=6),
        min_size=1,
        max_size=4,
    ),
    masks=st.dictionaries(st.sampled_from(["M1", "<b>"]), st.sets(st.sampled_from("pqr"), min_size=1)),
    order=st.randoms(),
)
def test_any_sets_are_read_back(tmp_path_factory, sets, masks, order):
    folder, masks = tmp_path_factory.mktemp("listed"), masks | {"all": set("pqr")}
    set_list = "".join(f"{name} 1 1 {','.join(one)}\n" for name, one in sets.items())
    groups = "".join(
        f"{name} var {' '.join(one)}\n{name} anno {' '.join(one.values())}\n" for name, one in sets.items()
    )
    one_line = "".join("\t".join([name, *one]) + "\n" for name, one in sets.items())
    for text in (set_list, groups, one_line):
        assert named(read(folder, text)) == {name: list(one) for name, one in sets.items()}
    lines = [f"{variant} {name} {category}\n" for name, one in sets.items() for variant, category in one.items()] * 2
    order.shuffle(lines)
    mask_file = "".join(f"{mask} {','.join(taken)}\n" for mask, taken in masks.items())
    expected = {
        f"{name}.{mask}": [variant for variant in one if one[variant] in taken]
        for name, one in sets.items()
        for mask, taken in masks.items()
    }
    assert named(read(folder, set_list, annotations="".join(lines), masks=mask_file)) == expected
    assert named(read(folder, groups, masks=mask_file)) == expected


BOTH = {"annotations": ANNOTATIONS, "masks": MASKS}


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (SET_LIST + "C 1 5\n", {}, "line 3: expected regenie's.*3 fields"),
        (SET_LIST + "A 1 5 v7\n", {}, "line 3: the set 'A' already"),
        (SET_LIST + '"C\tD" 1 5 v7\n', {}, "line 3: the name .* holds a tab"),
        (SET_LIST, {"window": 5}, "--window applies to .* is a regenie set list"),
        (SET_LIST, {"masks": MASKS}, "both --annotations and --masks"),
        (SET_LIST, {"annotations": ANNOTATIONS}, "both --annotations and --masks"),
        (SET_LIST, BOTH | {"annotations": ANNOTATIONS + "v1 A d lof\n"}, "annotations, line 6: .*4 fields"),
        (SET_LIST, {"annotations": "v1 A lof 0.5\n", "masks": "M lof,NULL\n"}, "'lof' is in the third.*--set-weights"),
        (SET_LIST, BOTH | {"annotations": ""}, "no annotations"),
        (SET_LIST, BOTH | {"annotations": "v1 a lof\n"}, "'v1' of set 'a'; the set list starts with 'v1' of 'A'"),
        (SET_LIST, BOTH | {"masks": "M LoF\n"}, "any of its categories, 'LoF'. The annotations have .*'lof'"),
        (SET_LIST, BOTH | {"masks": "M lof missense\n"}, "masks, line 1: .*joined by commas"),
        (SET_LIST, BOTH | {"masks": MASKS + "M1 lof\n"}, "line 3: the mask 'M1' is already"),
        (SET_LIST + "A.x 1 5 v1\n", BOTH | {"masks": "x.y lof\ny lof\n"}, "both be named 'A.x.y'"),
        (GROUPS, BOTH, "--annotations applies to .* is a SAIGE group file"),
        (GROUPS + "B weight 1\n", {}, "line 5: 1 values for the 2 variants of 'B'"),
        (GROUPS + "B weight 1 -1\n", {}, "line 5: the weight '-1'"),
        (GROUPS + "B var v1\n", {}, "line 5: a second var line"),
        (GROUPS + "C anno lof\n", {}, "line 5: no var line"),
        (GROUPS + "C v1 v2\n", {}, "line 5: expected a set's name, then var"),
        (GROUPS + "C var v1\n", {"masks": MASKS}, "'C' has none"),
        (ONE_LINE, {"masks": MASKS}, "without anno lines"),
        (ONE_LINE + "C\tv1;1\tv2\n", {}, "line 3: only some variants"),
        (ONE_LINE + "C\tv1;0,5\n", {}, "line 3: the weight '0,5'"),
        (ONE_LINE + "gene C\tv1\n", {}, "line 3: the set's name holds a space"),
    ],
)
def test_refusals(tmp_path, text, options, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text, **options)


@pytest.mark.parametrize("text", ["A 1 10 v1,v2\nB 1 30 v3 v4\n", "A 1 10 v1 v2\nB 1 30 v3\tv4\n"])
def test_spaces_part_the_variants_of_a_set_list_too(tmp_path, text):
    assert named(read(tmp_path, text)) == {"A": ["v1", "v2"], "B": ["v3", "v4"]}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("header", ["", "group chr pos ref alt weight\n"])
@pytest.mark.parametrize(("weight", "expected"), [("1", None), ("0.5", [1, 0.5, 0.5, 1])])
def test_smmat_groups(tmp_path, saved, header, weight, expected):
    sets = read(tmp_path, f"{header}S1 1 100 A G 1\nS2 X 2e+05 CT C,T {weight}\nS1 1 300 T A 1\n", SAVED[saved])
    assert named(sets) == {"S1": ["1:100:A:G", "1:300:T:A"], "S2": ["X:200000:CT:C", "X:200000:CT:T"]}
    assert (None if sets.weights is None else sets.weights.tolist()) == expected


@pytest.mark.parametrize("text", ["A 1:100_A/G,T;2 1:200_C/T;3\n", "A var 1:100_A/G,T 1:200_C/T\nA weight 2 3\n"])
def test_a_name_with_several_alts_stands_for_each(tmp_path, text):
    sets = read(tmp_path, text)
    assert named(sets) == {"A": ["1:100_A/G", "1:100_A/T", "1:200_C/T"]}
    assert sets.weights.tolist() == [2, 2, 3]


@pytest.mark.parametrize("first", ["S1 1 100 A G NA", "S1 1 100 A G 1*", "My groups"])
def test_a_faulty_first_line_of_smmat_groups_is_no_header(tmp_path, first):
    with pytest.raises(InputError, match=r"line 1: (the weight|expected SMMAT's)"):
        read(tmp_path, f"{first}\nS1 1 300 T A 1\n")
