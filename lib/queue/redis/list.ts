import type { JobType, Queue } from 'bullmq'
import type { JobRecord, JobState } from '../../../types/queue'
import { recordOf } from '../bullmq/record'
import type { Page } from '../jobs/store'
import type { RedisClient } from './client'

// Lists a queue's jobs by state. Redis has no query for that, so BullMQ's lists and sets are read and merged here.

/**
 * Redis keeps delayed jobs by their due time, and prioritized ones by their priority.
 * Up to this many jobs of one kind are sorted here by when they were dispatched.
 */
const MAX_SORTED = 2_000

/** BullMQ keeps a list or set for each kind of job. These are the kinds behind each of our states. */
const KINDS: Record<JobState, JobType[]> = {
  waiting: ['wait', 'prioritized', 'delayed'],
  running: ['active'],
  completed: ['completed'],
  failed: ['failed']
}

/** A job's id, and the list or set in which it was found. */
interface JobRef {
  readonly id: string
  readonly kind: JobType
}

interface TimedRef extends JobRef {
  /** When the job finished, or else when it was dispatched. */
  readonly time: number
}

/** The records of one page, the newest first. */
export async function listJobs (client: RedisClient, queue: Queue, page: Page): Promise<JobRecord[]> {
  const refs = await findPage(client, queue, page)
  const records = await Promise.all(refs.map(async ({ id, kind }) => {
    const job = await queue.getJob(id)
    return job && recordOf(job, kind)
  }))
  // A job may have been removed since it was listed.
  return records.filter((record) => record !== undefined)
}

async function findPage (client: RedisClient, queue: Queue, { states, limit, offset }: Page): Promise<JobRef[]> {
  const end = offset + limit
  const kinds = states.flatMap((state) => KINDS[state])
  const counts = await queue.getJobCounts(...kinds)
  const kindsWithJobs = kinds.filter((kind) => counts[kind]! > 0)

  // One list that is too long to sort is paged as it is, so a deep page of it costs no more than the first.
  const isOneLongList = kindsWithJobs.length === 1 && counts[kindsWithJobs[0]!]! > MAX_SORTED
  if (isOneLongList) {
    const kind = kindsWithJobs[0]!
    const ids = await queue.getRanges([kind], offset, end - 1)
    return ids.map((id) => ({ id, kind }))
  }

  const lists = await Promise.all(kinds.map((kind) => newestOfKind(client, queue, kind, end)))
  return mergeNewestFirst(lists, end).slice(offset)
}

/** At least the first `count` jobs of one kind, the newest first. */
async function newestOfKind (client: RedisClient, queue: Queue, kind: JobType, count: number): Promise<TimedRef[]> {
  const isFinished = kind === 'completed' || kind === 'failed'
  // Finished jobs are in order already. Of the others, one more than can be sorted is read, to see if it is there.
  const wanted = isFinished ? count : Math.max(count, MAX_SORTED + 1)
  const ids = await queue.getRanges([kind], 0, wanted - 1)

  const timeField = isFinished ? 'finishedOn' : 'timestamp'
  const times = await Promise.all(ids.map((id) => client.hget(queue.toKey(id), timeField)))
  const refs = ids.map((id, index) => ({ id, kind, time: Number(times[index]) }))
  if (refs.length > MAX_SORTED) return refs
  return refs.sort((a, b) => b.time - a.time)
}

/**
 * Takes the newest of the lists' first entries, `count` times.
 * Unlike a sort, that keeps the pages consistent with each other even if a list is not in order of time.
 */
function mergeNewestFirst (lists: TimedRef[][], count: number): TimedRef[] {
  // Reversed, a list gives up its first entry without moving the others.
  const stacks = lists.map((list) => list.toReversed())
  const merged = []
  while (merged.length < count) {
    const nonEmpty = stacks.filter((stack) => stack.length > 0)
    if (nonEmpty.length === 0) break
    merged.push(nonEmpty.reduce(withNewerTop).pop()!)
  }
  return merged
}

function withNewerTop (stack: TimedRef[], other: TimedRef[]): TimedRef[] {
  return other.at(-1)!.time > stack.at(-1)!.time ? other : stack
}
