import type { Job as BullJob, Queue } from 'bullmq'
import { noop } from '../../support/async'
import { DebounceKey, type Mark, type UnfinishedJob } from '../bullmq/debounce-key'
import { debounceStampOf, type DebounceStamp } from '../bullmq/format'
import { limits } from '../bullmq/limits'
import type { BullMqStore } from '../bullmq/store'

// A worker's part in debouncing. The rules, and what a mark is, are in bullmq/debounce-key.ts.

/**
 * What becomes of a debounced job that a worker has fetched:
 * - `run`: it begins.
 * - `drop`: a later job has taken its place.
 * - `wait`: it waits for its turn. An earlier job is running, and will wake it.
 * - `undecided`: another worker came between, or the server did not answer. The job is soon fetched again.
 */
export type Verdict = 'run' | 'drop' | 'wait' | 'undecided'

const UNDECIDED_DELAY = 250

/** What the server knows of a job's key, and what follows from that for the job. */
interface Survey {
  readonly verdict: Exclude<Verdict, 'undecided'>
  readonly marks: { readonly begun: Mark | undefined, readonly next: Mark | undefined }
  /** The other jobs of the key that wait or run. */
  readonly others: UnfinishedJob[]
}

/** Decides whether a job may begin. If it begins or waits for its turn, a mark tells the other workers. */
export function claimTurn (store: BullMqStore, job: BullJob, stamp: DebounceStamp): Promise<Verdict> {
  return store.use(async (queue, producer) => {
    const key = new DebounceKey(queue, producer, stamp.key)
    const { verdict, marks, others } = await survey(queue, key, job, stamp)
    if (verdict === 'drop') return verdict

    const kind = verdict === 'run' ? 'begun' : 'next'
    const isMarked = await key.moveMark(kind, marks[kind], job, stamp.at)
    if (!isMarked) return 'undecided'

    await key.removeEarlier(others, stamp.at)
    return verdict
  })
}

/** Puts back or removes a job that does not run now. That uses up no attempt. */
export async function passTurn (
  store: BullMqStore,
  job: BullJob,
  stamp: DebounceStamp,
  verdict: Exclude<Verdict, 'run'>
): Promise<void> {
  const delay = verdict === 'wait' ? limits.turnCheckInterval : UNDECIDED_DELAY
  // Even a job that is dropped goes back first, because only one that waits can be removed.
  await job.moveToDelayed(Date.now() + delay, job.token)
  if (verdict === 'undecided') return

  await store.use(async (queue, producer) => {
    let latestVerdict: Verdict = verdict
    if (verdict === 'wait') {
      // While this worker had the job, nobody could wake or remove it.
      const key = new DebounceKey(queue, producer, stamp.key)
      const latest = await survey(queue, key, job, stamp)
      latestVerdict = latest.verdict
    }
    if (latestVerdict === 'drop') await producer.cancel(queue, job.id!)
    if (latestVerdict === 'run') await job.changeDelay(0)
  })
}

/** Wakes the job that waits for `job` to leave its worker. If this fails, that job still comes due by itself. */
export function wakeNextJob (store: BullMqStore, job: BullJob): Promise<void> | undefined {
  const stamp = debounceStampOf(job)
  if (stamp === undefined) return undefined

  return store.use(async (queue, producer) => {
    const key = new DebounceKey(queue, producer, stamp.key)
    const mark = await key.readMark('next')
    const namesLaterJob = mark !== undefined && mark.id !== job.id && mark.at >= stamp.at
    if (!namesLaterJob) return

    const next = await key.findUnfinished(mark.id)
    // The mark stays when its job begins, and a backoff must not be cut short.
    const stillWaitsForTurn = next?.at === mark.at && !next.isActive && next.job.attemptsMade === 0
    if (stillWaitsForTurn) await next.job.changeDelay(0)
  }).catch(noop)
}

async function survey (queue: Queue, key: DebounceKey, job: BullJob, stamp: DebounceStamp): Promise<Survey> {
  const [latestId, begun, next] = await Promise.all([key.readLatestId(), key.readMark('begun'), key.readMark('next')])
  const marks = { begun, next }

  const namedIds = new Set([latestId, begun?.id, next?.id])
  namedIds.delete(job.id)
  const found = await Promise.all([...namedIds].map((id) => key.findUnfinished(id)))
  const others = found.filter((other) => other !== undefined)

  const hasLaterBegun = begun !== undefined && begun.at > stamp.at
  const hasLaterWaiting = others.some(({ at }) => at > stamp.at)
  // On PostgreSQL, a dispatch can remove a job in the moment in which a worker fetches it.
  const hasLostKey = latestId !== undefined && latestId !== job.id
  const isRemoved = hasLostKey && await queue.getJobState(job.id!) === 'unknown'
  if (hasLaterBegun || hasLaterWaiting || isRemoved) return { verdict: 'drop', marks, others }

  const lastBegun = begun && others.find((other) => other.job.id === begun.id && other.at === begun.at)
  const isEarlierRunning = lastBegun?.isActive === true
  return { verdict: isEarlierRunning ? 'wait' : 'run', marks, others }
}
