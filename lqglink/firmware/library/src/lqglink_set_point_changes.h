/* What the two links call for a set-point that they carry. Without `track` it is all nothing. */
#ifndef LQGLINK_SET_POINT_CHANGES_H
#define LQGLINK_SET_POINT_CHANGES_H

#include "lqglink_line.h"

#if LQGLINK_TRACKED
void lqglink_changes_begin_session(lqglink_set_point_changes *changes);
/* The other end may lack the set-point, so the loop must not start afresh yet. */
bool lqglink_changes_are_restoring(const lqglink_set_point_changes *changes);

/* These take any fresh control frame, and send nothing. */
void lqglink_sensor_changes_hear(lqglink_sensor_link *link, const lqglink_frame *frame);
void lqglink_controller_changes_hear(lqglink_controller_link *link, const lqglink_frame *frame);

/* It sends one frame at the most. */
void lqglink_sensor_changes_tend(lqglink_sensor_link *link);
/* Returns true while a frame waits to be sent, which takes a gap between the packets. */
bool lqglink_controller_changes_tend(lqglink_controller_link *link);
void lqglink_controller_changes_send(lqglink_controller_link *link);

/* A new run does not inherit what the last one's controller gave. */
void lqglink_sensor_changes_end_run(lqglink_sensor_link *link);
#else
#define lqglink_changes_begin_session(changes) ((void)0)
#define lqglink_changes_are_restoring(changes) false
#define lqglink_sensor_changes_hear(link, frame) ((void)(frame))
#define lqglink_controller_changes_hear(link, frame) ((void)(frame))
#define lqglink_sensor_changes_tend(link) ((void)0)
#endif

#endif
