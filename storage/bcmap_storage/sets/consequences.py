"""The Sequence Ontology terms that VEP and SnpEff give to variants, and the masks that are made of them."""

LOW_CONFIDENCE = "lof_low_confidence"
"""Stands for a loss of function that LOFTEE marks as LC."""

_LOF = """transcript_ablation exon_loss_variant splice_acceptor_variant splice_donor_variant stop_gained
    frameshift_variant stop_lost start_lost"""
_MISSENSE = f"""{LOW_CONFIDENCE} disruptive_inframe_insertion disruptive_inframe_deletion inframe_insertion
    inframe_deletion conservative_inframe_insertion conservative_inframe_deletion missense_variant
    rare_amino_acid_variant protein_altering_variant"""
_ABOVE_SYNONYMOUS = """transcript_amplification feature_ablation feature_elongation feature_truncation gene_fusion
    bidirectional_gene_fusion rearranged_at_DNA_level duplication inversion chromosome_number_variation
    initiator_codon_variant splice_donor_5th_base_variant splice_region_variant splice_donor_region_variant
    splice_polypyrimidine_tract_variant splice_branch_variant incomplete_terminal_codon_variant"""
_SYNONYMOUS = "start_retained_variant stop_retained_variant synonymous_variant"
_BELOW_SYNONYMOUS = """coding_sequence_variant mature_miRNA_variant 5_prime_UTR_truncation 3_prime_UTR_truncation
    5_prime_UTR_premature_start_codon_gain_variant 5_prime_UTR_variant 3_prime_UTR_variant
    non_coding_transcript_exon_variant non_coding_exon_variant exon_region conserved_intron_variant intron_variant
    NMD_transcript_variant non_coding_transcript_variant coding_transcript_variant transcript_variant
    intragenic_variant gene_variant upstream_gene_variant downstream_gene_variant sequence_variant"""

TERMS = " ".join([_LOF, _MISSENSE, _ABOVE_SYNONYMOUS, _SYNONYMOUS, _BELOW_SYNONYMOUS]).split()
"""What a variant can do to a transcript, the most severe first."""

GROUPS = {"lof": _LOF.split(), "missense": _MISSENSE.split(), "synonymous": _SYNONYMOUS.split()}
DEFAULT_MASKS = {"lof": ["lof"], "lof_missense": ["lof", "missense"], "synonymous": ["synonymous"]}


def is_control(categories: list[str]) -> bool:
    """Whether a mask has only synonymous variants."""
    return all(name.lower() in ("synonymous", *GROUPS["synonymous"]) for name in categories)
