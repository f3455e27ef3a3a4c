import type { JobsOptions, Queue } from 'bullmq'
import { DebounceKey, type UnfinishedJob } from './debounce-key'
import type { DebounceStamp } from './format'
import type { NewJob, Producer } from './producer'

/** A further try is needed only if another process has added a job of the key that came due at once. */
const MAX_TRIES = 3

/** Stores a debounced job, and then removes the jobs of its key that wait. */
export async function addDebounced (
  queue: Queue,
  producer: Producer,
  job: NewJob,
  stamp: DebounceStamp
): Promise<void> {
  const key = new DebounceKey(queue, producer, stamp.key)
  const [state, begun] = await Promise.all([queue.getJobState(job.opts.jobId!), key.readMark('begun')])
  // BullMQ would drop this job, so it must replace no other.
  const isIdTaken = state !== 'unknown'
  if (isIdTaken) return

  const predecessors = await addAsLatest(queue, key, job, stamp)
  try {
    // The job that began last waits again if it backs off, or has been retried.
    predecessors.push(await key.findUnfinished(begun?.id))
    await key.removeEarlier(predecessors, stamp.at)
  } catch {
    // The job is stored, so the dispatch has succeeded. A worker removes the earlier jobs when their turn comes.
  }
}

/**
 * BullMQ replaces the latest job of a key only while that one is delayed. Otherwise it drops the new job, and
 * answers with the other's id. This takes the key away from such a predecessor and tries again.
 * It resolves to the predecessors that are still there.
 */
async function addAsLatest (
  queue: Queue,
  key: DebounceKey,
  { name, data, opts, inContext }: NewJob,
  stamp: DebounceStamp
): Promise<Array<UnfinishedJob | undefined>> {
  const add = (options: JobsOptions): Promise<{ id?: string }> => inContext(() => queue.add(name, data, options))
  const predecessors = []

  for (let tries = 0; tries < MAX_TRIES; tries++) {
    const { id } = await add(opts)
    if (id === opts.jobId) return predecessors

    const predecessor = await key.findUnfinished(id)
    predecessors.push(predecessor)
    // A job gives up the key only if it still has it, which leaves the key to a job that has been added meanwhile.
    if (predecessor === undefined) await queue.removeDeduplicationKey(stamp.key)
    else await predecessor.job.removeDeduplicationKey()
  }

  // The job must not be lost. Its stamp still keeps its run apart from those of the others, and in order.
  await add({ ...opts, deduplication: undefined })
  return predecessors
}
