import numpy as np
import sqlalchemy as sa
from fastapi import APIRouter

from app.api.dependencies import ContextDep, Operator, Reader
from app.api.schemas import pagination
from app.api.schemas.fields import Json, UnitQuery
from app.api.schemas.joints import NewJoint
from app.services.access import Caller
from app.services.context import Context
from store.clock import EARLIEST, rfc3339_or_none
from store.db.database import Row, new_id
from store.db.key_filters import within_unit
from store.db.tables import joints
from store.errors import Conflict, NotFound, Refused
from store.paths import key_problem, residual_keys
from store.timeseries import series_registry

router = APIRouter(tags=["joints"])


def _view(row: Row) -> Json:
    correlation = None
    if row.state:
        covariance = np.array(row.state["covariance"])
        scale = np.sqrt(covariance.diagonal())
        if scale.min() > 0:
            correlation = (covariance / scale / scale[:, None]).round(6).tolist()
    return {
        "id": row.id,
        "key": row.key,
        "members": row.members,
        "residuals": residual_keys(row.key, row.members),
        "last_time": rfc3339_or_none(row.last_time),
        "correlation": correlation,
    }


@router.post("/v1/joints", status_code=201)
def create_joint(context: ContextDep, caller: Operator, new: NewJoint) -> Json:
    """Watch series together. Each member after the first gets a series of what the earlier
    members do not explain, which raises alerts like any other."""
    with context.write() as connection:
        return _view(create(context, connection, caller, new))


def create(context: Context, connection: sa.Connection, caller: Caller, new: NewJoint) -> Row:
    for path in (new.key, *new.members):
        caller.require_access(path)
    if len(set(new.members)) < len(new.members):
        raise Refused("members: names a series twice")
    residuals, now = residual_keys(new.key, new.members), context.clock()
    for key in residuals:
        if problem := key_problem(key):
            raise Refused(f"key: a residual's key {problem}")
    with context.read() as snapshot:
        lead = context.history.summaries(
            snapshot, series_registry.by_keys(snapshot, new.members[:1]), keep=1
        )
    known = max((int(s.tail["time"][-1]) for s in lead.values() if len(s.tail)), default=EARLIEST)
    is_taken = connection.execute(joints.select().where(joints.c.key == new.key)).first()
    if (
        is_taken
        or series_registry.by_keys(connection, residuals)
        or set(residuals) & set(new.members)
    ):
        raise Conflict(f"key: {new.key!r} is in use by a joint or by series; choose another")
    insert = joints.insert().values(
        id=new_id("jt"), created_at=now, quiet_until=known, **new.model_dump()
    )
    return connection.execute(insert.returning(joints)).one()


@router.get("/v1/joints")
def list_joints(context: ContextDep, caller: Reader, unit: UnitQuery = "") -> Json:
    query = (
        joints.select()
        .where(within_unit(joints.c.key, caller.restrict_unit(unit)))
        .order_by(joints.c.key)
    )
    with context.read() as connection:
        rows = connection.execute(query).all()
    return pagination.single_page(
        [_view(row) for row in rows if all(map(caller.can_access, row.members))]
    )


@router.delete("/v1/joints/{id}", status_code=204)
def delete_joint(context: ContextDep, caller: Operator, id: str) -> None:
    """Stop watching them together. The residual series stay until they are deleted."""
    with context.write() as connection:
        own = joints.delete().where(joints.c.id == id, within_unit(joints.c.key, caller.unit))
        members = connection.scalar(own.returning(joints.c.members))
        if members is None or not all(map(caller.can_access, members)):
            raise NotFound(f"there is no joint {id!r}")
