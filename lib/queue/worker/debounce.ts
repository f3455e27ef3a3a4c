import type { Job as BullJob, Queue } from 'bullmq'
import { noop } from '../../support/async'
import type { Producer } from '../bullmq/producer'
import { debounceStampOf, type DebounceStamp } from '../bullmq/format'
import { limits } from '../bullmq/limits'
import type { BullMqStore } from '../bullmq/store'
import { DebounceKey, type Mark, type UnfinishedJob } from '../bullmq/debounce-key'

// A worker's part in debouncing. The rules are in stores/debounce-key.ts.

/**
 * What becomes of a debounced job that a worker has fetched:
 * - `run`: it begins.
 * - `drop`: a later job has taken its place.
 * - `hold`: an earlier job is running, and will wake it.
 * - `wait`: nothing could be decided, so it soon has another turn.
 */
export type Turn = 'run' | 'drop' | 'hold' | 'wait'

const WAIT_DELAY = 250

interface Survey {
  readonly turn: Exclude<Turn, 'wait'>
  readonly begun: Mark | undefined
  readonly held: Mark | undefined
  /** The other jobs of the key that wait or run. */
  readonly others: UnfinishedJob[]
}

/** Decides on a job's turn, and tells the other workers if it begins or is held back. */
export function claimTurn (store: BullMqStore, job: BullJob, stamp: DebounceStamp): Promise<Turn> {
  return store.use(async (queue, producer) => {
    const { turn, begun, held, others } = await survey(queue, producer, job, stamp)
    if (turn === 'drop') return turn

    const key = new DebounceKey(queue, producer, stamp.key)
    const isMarked = turn === 'run'
      ? await key.moveMark('begun', begun, job, stamp.at)
      : await key.moveMark('held', held, job, stamp.at)
    if (!isMarked) return 'wait'

    await key.removeEarlier(others, stamp.at)
    return turn
  })
}

/** Takes a job that does not run now out of the worker's hands, without using up an attempt. */
export async function passTurn (store: BullMqStore, job: BullJob, stamp: DebounceStamp, turn: Turn): Promise<void> {
  // Even a job that is dropped goes back first, because only one that waits can be removed.
  await job.moveToDelayed(Date.now() + (turn === 'hold' ? limits.holdDelay : WAIT_DELAY), job.token)
  if (turn === 'wait') return

  await store.use(async (queue, producer) => {
    // While the job was in this worker's hands, nobody could wake or remove it.
    const present = turn === 'hold' ? (await survey(queue, producer, job, stamp)).turn : turn
    if (present === 'drop') await producer.cancel(queue, job.id!)
    if (present === 'run') await job.changeDelay(0)
  })
}

/** A job has left a worker's hands. If this fails, the job that it has held back still comes due by itself. */
export function wakeHeldJob (store: BullMqStore, job: BullJob): Promise<void> | undefined {
  const stamp = debounceStampOf(job)
  if (stamp === undefined) return undefined

  return store.use(async (queue, producer) => {
    const key = new DebounceKey(queue, producer, stamp.key)
    const mark = await key.readMark('held')
    if (mark === undefined || mark.id === job.id || mark.at < stamp.at) return

    const held = await key.findUnfinished(mark.id)
    // The mark stays when its job begins, and a backoff must not be cut short.
    const isStillHeld = held?.at === mark.at && !held.isActive && held.job.attemptsMade === 0
    if (isStillHeld) await held.job.changeDelay(0)
  }).catch(noop)
}

async function survey (queue: Queue, producer: Producer, job: BullJob, stamp: DebounceStamp): Promise<Survey> {
  const key = new DebounceKey(queue, producer, stamp.key)
  const [latestId, begun, held] = await Promise.all([
    producer.readLatestDebounced(queue, stamp.key),
    key.readMark('begun'),
    key.readMark('held')
  ])
  const otherIds = [...new Set([latestId, begun?.id, held?.id])].filter((id) => id !== job.id)
  const found = await Promise.all(otherIds.map((id) => key.findUnfinished(id)))
  const others = found.filter((other) => other !== undefined)

  const hasLaterBegun = begun !== undefined && begun.at > stamp.at
  const hasLaterWaiting = others.some(({ at }) => at > stamp.at)
  // On PostgreSQL, a dispatch can remove a job in the moment in which a worker fetches it.
  const hasLostKey = latestId !== undefined && latestId !== job.id
  const isRemoved = hasLostKey && await queue.getJobState(job.id!) === 'unknown'
  if (hasLaterBegun || hasLaterWaiting || isRemoved) return { turn: 'drop', begun, held, others }

  const lastBegun = begun && others.find((other) => other.job.id === begun.id && other.at === begun.at)
  return { turn: lastBegun?.isActive === true ? 'hold' : 'run', begun, held, others }
}
