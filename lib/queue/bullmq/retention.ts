import type { KeepJobs } from 'bullmq'

/** What `removeOnComplete` and `removeOnFail` take: `true` keeps no job, `false` all, a number so many. */
export type RemoveOption = KeepJobs | number | boolean | undefined

/** Gives the option one shape. It returns `undefined` if all jobs are to be kept. */
export function toKeepJobs (given: RemoveOption): KeepJobs | undefined {
  if (given === true) return { count: 0 }
  if (given === false || given === Infinity) return undefined
  return typeof given === 'number' ? { count: given } : given
}
