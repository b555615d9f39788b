"""The search attributes by which workflows can be listed, in Temporal's web UI and CLI."""

GROUP, STAGE, OUTCOME, REASON_CODE, HEADER = "GroupID", "Stage", "Outcome", "ReasonCode", "MigrationHeader"
FAILED_STEP, SUPPLIER = "FailedStep", "Supplier"

TYPES = {
    **dict.fromkeys((GROUP, STAGE, OUTCOME, REASON_CODE, HEADER), "Keyword"),
    **dict.fromkeys((FAILED_STEP, SUPPLIER), "KeywordList"),
}
