import type { Job as StoredJob } from 'bullmq'
import type { DebounceStamp } from '../format'
import type { BullMqStore } from '../stores/bullmq'

/** How long an earlier job that is tried again is still known to be out of date. */
const MARK_LIFETIME = 24 * 60 * 60 * 1_000

/**
 * BullMQ replaces a debounced job only while that one waits out its delay. From then on, a mark for each key names the
 * latest job that has begun: a later one waits while that is running, and an earlier one never runs again.
 */
export function claimTurn (store: BullMqStore, job: StoredJob, { key, at }: DebounceStamp): Promise<'run' | 'wait' | 'skip'> {
  const markKey = `debounced:${key}`
  return store.use(async (queue, producer) => {
    const mark = await producer.readMark(queue, markKey)
    const [latestAt, latestId] = mark === undefined ? [0, job.id] : JSON.parse(mark)
    if (latestAt > at) return 'skip'
    if (latestId !== job.id && await queue.getJobState(latestId) === 'active') return 'wait'
    // Each start changes the mark, so of two jobs that have read the same one, only one goes on.
    return await producer.swapMark(queue, markKey, mark, JSON.stringify([at, job.id, job.token]), MARK_LIFETIME) ? 'run' : 'wait'
  })
}
